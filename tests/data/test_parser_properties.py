"""Whatever a text file holds, the result is trials or our own error."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import write_edf

from eegheads import EEGHeadsError, Trials
from eegheads.utils.resources import read_toml

pytestmark = pytest.mark.filterwarnings("ignore::eegheads.errors.Notice")
ROWS = "".join(f"{i / 100},{i % 7}.5,{i % 5},{int(i == 20)}\n" for i in range(60))
CLEAN = {
    "a.csv": "time,C3,C4,Marker\n" + ROWS,
    "b.txt": "%OpenBCI Raw EEG Data\n%Sample Rate = 100 Hz\n" + ROWS,
    "labels.csv": "file,label,subject\nS01.edf,a,x\nS02.edf,b,y\n",
    "participants.tsv": "participant_id\tgroup\nS01\ta\n",
    "S01_events.tsv": "onset\tduration\ttrial_type\n1\t1\t1\n2.5\tn/a\tb\n",
    "names.csv": "old,new\nC3,Pz\n",
    "recipe.toml": "[data]\nband = [1, 40]\n",
}
READING = {"labels.csv": "labels", "names.csv": "rename"}
PIECES = st.sampled_from([*',;\t"\n\r#%-. \0:0', "nan", "inf", "1e308", "-1e308", "9" * 30, "é", "time", "C3", ""])
EDITS = st.lists(
    st.tuples(st.integers(0, 60) | st.integers(0, 900), st.integers(0, 5) | st.just(999), PIECES), max_size=4
)


@pytest.mark.parametrize("name", CLEAN)
@settings(max_examples=80)
@given(edits=EDITS, encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]), tail=st.just(b"") | st.binary(max_size=5))
def test_damaged_text(tmp_path_factory, name, edits, encoding, tail):
    folder, text = tmp_path_factory.mktemp("text"), CLEAN[name]
    for place, length, piece in edits:
        at = place % (len(text) + 1)
        text = text[:at] + piece + text[at + length :]
    (folder / name).write_bytes(text.encode(encoding) + tail)
    reading = {READING[name]: folder / name} if name in READING else {}
    reading |= {"participants.tsv": {"labels": "group"}, "S01_events.tsv": {"events": ["1"]}}.get(name, {})
    if name not in ("a.csv", "b.txt"):
        write_edf(folder / "S01.edf", seconds=4)
    try:
        if name == "recipe.toml":
            assert isinstance(read_toml(folder / name), dict)
            return
        trials = Trials.load(folder, window=(0, 0.2), **reading)
    except EEGHeadsError as error:
        assert not str(error).startswith("Cannot read"), "another exception was caught and reworded"
    else:
        assert len(trials) and not np.isnan(trials.x).any()


@given(st.binary(max_size=200))
def test_any_bytes(tmp_path_factory, content):
    (folder := tmp_path_factory.mktemp("bytes")).joinpath("a.csv").write_bytes(content)
    for data in (folder, folder / "a.csv"):
        with suppress(EEGHeadsError):
            assert len(Trials.load(data, window=(0, 0.01), sfreq=100))
