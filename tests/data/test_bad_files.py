"""A damaged binary file gives trials or our own error, which names it."""

import io
import shutil
import struct
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import CUT, exported, made_raw, patch, write_edf, write_npz
from scipy.io import loadmat, savemat

from eegheads import Trials
from eegheads.errors import EEGHeadsError, Notice

SUFFIXES = [".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz", ".npz"]


def write_gdf(path):
    """GDF 1.25 with one channel of 16-bit samples in ten records, and one event."""
    head = b"GDF 1.25".ljust(184) + struct.pack("<q44xqIII", 512, 10, 1, 1, 1)
    channel = b"Cz".ljust(96) + b"uV".ljust(8) + struct.pack("<ddqq80xII32x", -100, 100, -1000, 1000, 100, 3)
    samples = np.random.default_rng(0).integers(-300, 300, 1000).astype("<i2").tobytes()
    path.write_bytes(head + channel + samples + struct.pack("<B3sIIH", 1, b"d\0\0", 1, 201, 769))
    return path


def written(folder, suffix):
    if suffix == ".npz":
        return write_npz(folder / "a.npz", Trials.load(made_raw(), **CUT))
    return write_gdf(folder / "a.gdf") if suffix == ".gdf" else exported(folder, suffix)


def refused(path, words):
    with pytest.raises(EEGHeadsError, match=words) as error:
        Trials.load(path, window=(0, 1))
    assert path.name in str(error.value)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_cut_and_empty_files(tmp_path, suffix):
    path = written(tmp_path, suffix)
    assert len(Trials.load(path, window=(0, 1)))
    data = path.with_suffix(".eeg") if suffix == ".vhdr" else path
    content = data.read_bytes()
    for length in (len(content) - 101, len(content) // 2 + 1, 100, 0):
        data.write_bytes(content[:length])
        refused(path, "cut short|empty|whole")


def test_markers_past_the_end_are_reported(tmp_path):
    path = exported(tmp_path, ".vhdr")
    path.with_suffix(".eeg").write_bytes(path.with_suffix(".eeg").read_bytes()[:6000])
    with pytest.warns(Notice, match=r"a\.vhdr: dropped 2 of 4"):
        assert len(Trials.load(path, **CUT)) == 2


def test_annotations_past_the_end_are_reported(tmp_path):
    write_edf(path := tmp_path / "a.edf")
    path.write_bytes(path.read_bytes().replace(b"+16\x14T2", b"+96\x14T2"))
    with pytest.warns(Notice, match=r"a\.edf: dropped 1 of 8"):
        Trials.load(path, **CUT)


@pytest.mark.parametrize("sidecar", [".eeg", ".vmrk"])
def test_missing_brainvision_sidecar(tmp_path, sidecar):
    path = exported(tmp_path, ".vhdr")
    path.with_suffix(sidecar).unlink()
    refused(path, f"sidecar a{sidecar}")


def changed_set(folder, **changes):
    path = exported(folder, ".set")
    savemat(path, {key: value for key, value in loadmat(path).items() if key[0] != "_"} | changes, appendmat=False)
    return path


def test_eeglab_data_file(tmp_path):
    refused(path := changed_set(tmp_path, data="a.fdt"), "sidecar a.fdt")
    (tmp_path / "a.fdt").write_bytes(bytes(1200))
    refused(path, "cut short")


@pytest.mark.parametrize("claim", [{"nbchan": 1e9}, {"srate": 1e9}, {"pnts": 1e12}, {"trials": 1e9}])
def test_absurd_eeglab_header(tmp_path, claim):
    refused(changed_set(tmp_path, **claim), "limit")


@pytest.mark.parametrize(
    ("suffix", "position", "new", "words"),
    [
        (".edf", 236, b"99999999", "claims"),
        (".edf", 244, b"1e-9    ", "rate"),
        (".edf", 244, b"99999999", "rate"),
        (".edf", 244, b"nan     ", "header"),
        (".edf", 252, b"9999", "9999 channels"),
        (".edf", 256 + 16, b"C3", "duplicate channel names: C3"),
        (".gdf", 236, struct.pack("<q", 2**50), "claims"),
        (".gdf", 252, struct.pack("<I", 2**30 + 1), "channels"),
        (".gdf", 2516, struct.pack("<I", 2**31), "claims"),
        (".fif", 8, struct.pack(">I", 2**31), "claims"),
    ],
)
def test_wrong_headers(tmp_path, suffix, position, new, words):
    patch(path := written(tmp_path, suffix), position, new)
    refused(path, words)


@pytest.mark.parametrize(("key", "dtype"), [("x", "<f4"), ("labels", "<U0")])
def test_archive_that_claims_terabytes(tmp_path, trials, key, dtype):
    path, header = write_npz(tmp_path / "a.npz", trials, **{key: None}), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": (10**6, 1, 10**6)})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"{key}.npy", header.getvalue())
    refused(path, "claims")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sfreq": np.nan}, "rate"),
        ({"unit": "furlong"}, "unit"),
        ({"labels": np.array([{}], object)}, "pickled"),
        ({"ch_names": None}, "lacks"),
    ],
)
def test_wrong_arrays(tmp_path, trials, change, words):
    refused(write_npz(tmp_path / "a.npz", trials, **change), words)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_samples_that_are_no_numbers(tmp_path, trials, value):
    x = trials.x.astype(float)
    x[5, 1, 7] = value
    refused(write_npz(tmp_path / "a.npz", trials, x=x), "NaN or infinite.*trial 5")


def test_one_bad_file_stops_the_run_unless_it_is_skipped(tmp_path):
    write_edf(tmp_path / "a.edf")
    (tmp_path / "b.edf").write_bytes((tmp_path / "a.edf").read_bytes()[:-9])
    with pytest.raises(EEGHeadsError, match=r"b\.edf.*--skip-bad"):
        Trials.load(tmp_path, **CUT)
    with pytest.warns(Notice, match=r"Skipped b\.edf"):
        assert set(Trials.load(tmp_path, **CUT, skip_bad=True).recordings) == {"a.edf"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", [suffix for suffix in SUFFIXES if suffix != ".set"])  # SciPy parses that one
def test_mutated_headers(tmp_path, suffix):
    (tmp_path / "whole").mkdir()
    name = written(tmp_path / "whole", suffix).name
    words = st.sampled_from([b"-1", b"0 ", b"99999999", b"1e99", b"nan", b"\xff\xff\xff\x7f", bytes(4)])
    edits = st.tuples(st.sampled_from(range(0, 1280, 4)), words | st.binary(min_size=1, max_size=4))

    @settings(max_examples=60)
    @given(st.lists(edits, min_size=1, max_size=3))
    def check(changes):
        path = shutil.copytree(tmp_path / "whole", tmp_path / "changed", dirs_exist_ok=True) / name
        for position, new in changes:
            patch(path, position, new)
        try:
            assert np.isfinite(Trials.load(path, window=(0, 1)).x).all()
        except EEGHeadsError as error:
            assert name in str(error)

    check()
