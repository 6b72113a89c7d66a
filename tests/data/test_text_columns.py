"""Which columns of a text recording are EEG, and what the others say."""

import numpy as np
import pytest

from eegheads import EEGHeadsError, Notice, Trials
from eegheads.data.readers.layout import looks_like_recording

pytestmark = pytest.mark.filterwarnings("ignore::eegheads.errors.Notice")
N = np.arange(600)
X = np.random.default_rng(1).normal(0, 20, (16, 600)).round(2)
CUES = np.select([N == 100, N == 300], [1, 2])
EEG = {"time": N / 100, "C3": X[0], "C4": X[1]}


def rows(columns, delimiter=","):
    return "".join(delimiter.join(map(str, row)).rstrip(delimiter) + "\n" for row in zip(*columns, strict=True))


def table(columns):
    return ",".join(columns) + "\n" + rows(columns.values())


@pytest.fixture
def load(tmp_path):
    def run(text, events=None, window=(0, 1), **reading):
        (tmp_path / "a.csv").write_text(text if isinstance(text, str) else table(text))
        return Trials.load(tmp_path, events, window, **reading)

    return run


def assert_cued(trials, names=("C3", "C4")):
    assert (list(trials.signal.ch_names), list(trials.labels)) == (list(names), ["1", "2"])
    np.testing.assert_allclose(trials.x, [X[: len(names), 100:200], X[: len(names), 300:400]], atol=1e-3)


@pytest.mark.parametrize(
    "values",
    [0 * N + 1, N // 200 % 2, N % 3 // 2, N % 256, 3.7 - N // 250 / 10, X[5].repeat(10)[:600], 7 + N / 3],
    ids=["constant", "blocks", "few", "counter", "battery", "held sensor", "ramp"],
)
def test_values_show_that_a_column_is_no_electrode(load, values):
    trials = load(EEG | {"Wert": values, "Ch9": X[2], "Ch10": 0 * N, "Cz": 0 * N})
    assert list(trials.signal.ch_names) == ["C3", "C4", "Ch9", "Ch10", "Cz"]


def test_an_unknown_signal_is_kept_aloud_and_channels_overrules(load):
    with pytest.warns(Notice, match="Read Wert as EEG"):
        assert load(EEG | {"Wert": X[2]}).x.shape[1] == 3
    assert list(load(EEG | {"Wert": N // 200}, channels=["Wert"]).signal.ch_names) == ["Wert"]


@pytest.mark.parametrize("title", ["state", "Zustand", "Ch9"])
@pytest.mark.parametrize("channels", [None, ["C3", "C4"]])
def test_a_lone_stepwise_column_gives_the_events(load, title, channels):
    assert_cued(load(EEG | {title: np.select([N >= 300, N >= 100], [2, 1])}, ["1", "2"], channels=channels))


def test_codes_of_other_columns_do_not_join_the_markers(load):
    others = {"state": 1 + N // 50 % 2, "MarkerType": CUES.clip(0, 1), "MarkerIndex": np.roll(CUES, 1)}
    assert_cued(load(EEG | others | {"MarkerValueInt": CUES}, ["1", "2"]))
    with pytest.warns(Notice, match="Marker and label both give the events 1, 2"):
        load(EEG | {"Marker": CUES, "label": others["state"]}, ["1"])


def test_codes_that_share_a_cell(load):
    assert_cued(load(EEG | {"Event Id": np.select([N == 100, N == 300], ["9:1", "2:7:8"], "")}, ["1", "2"]))


def test_each_trial_of_a_long_table_starts_at_its_own_zero(load):
    trials = load(EEG | {"time": (N % 200 - 50) / 100, "epoch": N // 200, "condition": ["a"] * 600}, ["a"])
    np.testing.assert_allclose(trials.x[:, 0], [X[0, start : start + 100] for start in (50, 250, 450)], atol=1e-3)


def test_columns_name_the_groups(load):
    trials = load(EEG | {"Subject ID": ["007"] + [""] * 599, "session": 0 * N + 2})
    assert (set(trials.subjects), set(trials.sessions)) == ({"007"}, {"2"})
    with pytest.warns(Notice, match="holds 2 subjects"):
        trials = load(EEG | {"time": np.where(N < 250, N, N - 250) / 100, "subject": np.where(N < 250, "ann", "bo")})
    assert list(trials.subjects) == ["ann"] * 2 + ["bo"] * 3 and list(trials.onsets) == [0, 1, 3, 4, 5]


@pytest.mark.parametrize("bursts", [1, 5])
def test_a_table_of_events_goes_by_the_clock(load, tmp_path, bursts):
    (tmp_path / "a_events.tsv").write_text("onset\ttrial_type\n1\t1\n3\t1\n5\t2\n")
    times = 1.7e9 + (N // bursts * bursts + 200 * (N >= 250)) / 100
    times[249] = 1.7e9 + 2.49
    with pytest.warns(Notice, match="1 events that fall in a gap"):
        assert_cued(load(EEG | {"time": times}, ["1", "2"], allow_gaps=True, sfreq=100))


@pytest.mark.parametrize("names", [N, N + 1, 3 * N + 40, [f"s{n}" for n in N]], ids=["pandas", "R", "subset", "words"])
@pytest.mark.parametrize("header", ["time,C3,C4,Marker", "C3,C4,Marker", "C3,C4,Marker,", "left,right,Marker"])
def test_row_names_under_no_title(load, names, header):
    text = header + "\n" + rows([names, *[N / 100] * ("time" in header), *X[:2], CUES])
    assert_cued(load(text, ["1", "2"], sfreq=100), ("left", "right") if "left" in header else ("C3", "C4"))


@pytest.mark.parametrize(("header", "start"), [("", 0), ("", 12), (",", 12), (",Unnamed: 3", 12)])
def test_markers_under_no_title(load, header, start):
    with pytest.warns(Notice, match="has no title"):
        text = f"time,C3,C4{header}\n" + rows([*EEG.values(), np.where(start > N, "", CUES.astype(str))])
        assert_cued(load(text, ["1", "2"]))


@pytest.mark.parametrize("extra", [X[2], np.where(N == 300, "5", "")], ids=["signal", "one row"])
def test_other_cells_under_no_title_are_refused(load, extra):
    with pytest.raises(EEGHeadsError, match=r"4 cells where the header has 3\. Give every column a title"):
        load("time,C3,C4\n" + rows([*EEG.values(), extra]))


def test_titles_listed_in_a_cell(load):
    top = "title:a, recorded:01.02.17 10.15.00, sampling:100, subject:b, labels:COUNTER C3 C4 MARKER, chan:4\n"
    assert_cued(load(top + rows([N % 128, *X[:2], CUES], ", "), ["1", "2"]))


@pytest.mark.parametrize(("width", "first", "count"), [(24, 1, 8), (15, 1, 4), (32, 1, 16), (12, 1, 4), (19, 0, 8)])
def test_brainflow(load, width, first, count):
    columns = np.zeros((width, 600))
    columns[15 if first == 0 else 0], columns[-2], columns[-1] = N % 256, 1.7e9 + N / 100, CUES
    columns[first : first + count] = X[:count]
    columns[first + count] = X[0, ::-1] if width != 12 else 90 - N // 100
    with pytest.warns(Notice, match="no header.*BrainFlow"):
        assert_cued(load(rows(columns, "\t"), ["1", "2"]), [f"Ch{first + n + 1}" for n in range(count)])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"trial": N, "rt": X[0], "correct": N % 2}, False),
        ({"trial": N, "x1": X[0], "confidence": X[1], "key": N % 2}, False),
        ({"time": np.abs(X[0]).cumsum() / 10, "offset": X[1]}, False),
        ({"time (s)": N, "humidity": X[1]}, False),
        ({"time": N / 100, "level": N // 100}, False),
        ({"time": N / 100, "left": X[0]}, True),
        ({"time": N / 100, "Ch1": X[0], "response": CUES}, True),
    ],
)
def test_logs_are_not_recordings(tmp_path, columns, expected):
    (tmp_path / "a.csv").write_text(table(columns))
    assert looks_like_recording(tmp_path / "a.csv") == expected


def test_empty_notes_are_left_out(load, tmp_path):
    (tmp_path / "notes.txt").touch()
    assert set(load(EEG).recordings) == {"a.csv"}


def test_row_names_beside_markers_that_start_late(load):
    text = "C3,C4,Marker\n" + "".join(f"{n},{X[0, n]},{X[1, n]},{n // 300 * (n == 300) or ''}\n" for n in N)
    np.testing.assert_allclose(load(text, ["1"], sfreq=100).x, [X[:2, 300:400]], atol=1e-3)


@pytest.mark.parametrize("first", ["No", "time,Counter"])
def test_a_trailing_delimiter_shifts_no_title(load, first):
    body = rows([*[N / 100] * ("time" in first), N, *X[:2], CUES]).replace("\n", ",\n")
    assert_cued(load(f"{first},C3,C4,Marker\n{body}", ["1", "2"], sfreq=100))


def test_a_broken_first_row_is_not_skipped(load):
    with pytest.raises(EEGHeadsError, match="line 1: Ch2 is 'n/a'"):
        load("1.5,n/a,2.5,3.5\n" + rows(X[:4]), sfreq=100)
