"""Headset text, as apps write it and as people save it again."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from eegheads import EEGHeadsError, Notice, Trials

pytestmark = pytest.mark.filterwarnings("ignore::eegheads.errors.Notice")
X = np.random.default_rng(0).normal(0, 20, (600, 16)).round(2)


def table(header="time,C3,C4,Marker", time=lambda i: f"{i / 100:.2f}", marker=lambda i: {100: 1, 300: 2}.get(i, 0)):
    return "\n".join([header, *(f"{time(i)},{x[0]},{x[1]},{marker(i)}" for i, x in enumerate(X))]) + "\n"


@pytest.fixture
def load(tmp_path):
    def run(text, encoding="utf-8", window=(0, 1), **reading):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return Trials.load(tmp_path, window=window, **reading)

    return run


def clock(start, form):
    return lambda i: (start + timedelta(milliseconds=10 * i)).strftime(form)


SAVED = {
    "clean": table(),
    "semicolons": table().replace(",", ";").replace(".", ","),
    "tabs": table().replace(",", "\t"),
    "spaces": table().replace(",", "  "),
    "spaced commas": table().replace(",", ", "),
    "carriage returns": table().replace("\n", "\r"),
    "empty rows": table().replace("\n", "\r\n,,,\r\n"),
    "titles": "My study,,,\nSubject,12,,\n\n" + table(),
    "letter case": table("TIME,c3,c4,marker"),
    "numpy": "# " + table(),
    "numpy with spaces": "# " + table().replace(",", " "),
    "trailing commas": table(marker=lambda i: f"{ {100: 1, 300: 2}.get(i, 0) },"),
    "text column": table("time,C3,C4,Marker,Mood", marker=lambda i: f"{ {100: 1, 300: 2}.get(i, '') },fine"),
    "row numbers": table(time=lambda i: f"{i + 1},{i / 100}"),
    "milliseconds": table(time=lambda i: 1557936053329 + 10 * i),
    "iso": table(time=clock(datetime(2024, 1, 2), "%Y-%m-%d %H:%M:%S.%f")),
    "midnight": table(time=clock(datetime(2024, 1, 2, 23, 59, 58), "%H:%M:%S.%f")),
    "local date": table(time=clock(datetime(2024, 1, 2, 12, 59, 58), "%m/%d/%Y %I:%M:%S.%f %p")),
}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [pytest.param(text, "utf-8", id=name) for name, text in SAVED.items()]
    + [
        pytest.param(table("t,C3 (µV),C4 [uV],Marker"), e, id=e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    ],
)
def test_every_way_of_saving_gives_the_same_trials(load, text, encoding):
    trials = load(text, encoding, events={1: "a", 2: "b"})
    assert (list(trials.signal.ch_names), trials.signal.sfreq, list(trials.labels)) == (["C3", "C4"], 100, ["a", "b"])
    np.testing.assert_allclose(trials.x, [X[100:200, :2].T, X[300:400, :2].T], atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a.csv is empty"),
        ("time,C3,C4\n", "a.csv holds no table"),
        (table() + "6.00,1", "a.csv, line 602: 2 cells"),
        (table(time=lambda i: (i + 50 * (i > 200)) / 100), "a.csv, line 203: a gap of 0.51 s"),
        (table(time=lambda i: i or "#DIV/0!"), "a.csv, line 2: the time"),
        (table(time=lambda i: i), "counts 1, 2, 3.*--sfreq"),
        (table(time=lambda i: f"12:{i // 60:02}:{i % 60:02}.000"), "1 rows a second"),
        (table("time,C3,c3,Marker"), "a.csv has duplicate"),
        (table("time,C3 (mV),C4 (uV),Marker"), "mixes the units"),
        (table().replace(f",{X[250, 0]},", ",NaN,"), "a.csv has NaN"),
        (table(marker=lambda i: '"go' if i == 400 else 0), "line 402: a quotation mark"),
    ],
    ids=lambda value: value[:25],
)
def test_faults_name_the_file_and_the_cause(load, text, message):
    with pytest.raises(EEGHeadsError, match=message):
        load(text)


def test_an_allowed_gap_drops_the_trial_across_it_aloud(load):
    with pytest.warns(Notice, match="dropped 1 of 2 trials whose window spans a gap"):
        trials = load(table(time=lambda i: (i + 50 * (i > 150)) / 100), events=["1", "2"], allow_gaps=True)
    np.testing.assert_allclose(trials.x, [X[300:400, :2].T], atol=1e-4)


def test_a_row_of_units_is_obeyed(load):
    np.testing.assert_allclose(load(table("time,C3,C4,Marker\ns,mV,mV,")).x[0], 1000 * X[:100, :2].T, rtol=1e-5)


def test_numbered_channels_and_tables_without_a_header(load):
    assert list(load(table("time,1,2,Marker")).signal.ch_names) == ["1", "2"]
    trials = load("\n".join(f"{i % 256}\t{x[0]}\t{x[1]}\t{1.6e9 + i / 200}" for i, x in enumerate(X)), sfreq=200)
    np.testing.assert_allclose(trials.x[0], X[:200, :2].T, atol=1e-4)


def test_zero_is_a_class_where_every_sample_is_labelled(load):
    trials = load(
        table("time,C3,C4,state", marker=lambda i: i // 200 % 2), events=["0", "1"], rename={"state": "label"}
    )
    assert list(trials.labels) == ["0", "1", "0"] and list(trials.onsets) == [0, 2, 4]


@pytest.mark.parametrize(("count", "rate", "mark"), [(4, 200, "."), (8, 250, "."), (8, 250, ","), (16, 125, ".")])
def test_early_openbci(load, count, rate, mark):
    rows = [", ".join(map(str, [i % 256, *x[:count], 0.0, 0.5, 0.0, "12:00:53.329"])) for i, x in enumerate(X)]
    top = f"%OpenBCI Raw EEG Data\n%\n%Sample Rate = {rate}.0 Hz\n%First Column = SampleIndex\n"
    np.testing.assert_allclose(load(top + "\n".join(rows).replace(".", mark)).x[0], X[:rate, :count].T, atol=1e-4)


def test_mind_monitor(load):
    time = clock(datetime(2024, 1, 2), "%Y-%m-%d %H:%M:%S.%f")
    rows = [f"{time(i)},0.5,{x[0]},{x[1]},800,0.1,1,1,90" for i, x in enumerate(X)]
    for at, note in ((300, "/Marker/1"), (50, "/muse/elements/blink"), (0, "/muse/event/connected")):
        rows.insert(at, f"{time(at)},,,,,,,,,{note}")
    header = "TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,AUX_RIGHT,Gyro_X,HeadBandOn,HSI_TP9,Battery,Elements\n"
    trials = load(header + "\n".join(rows), events=["1"])
    assert list(trials.signal.ch_names) == ["TP9", "AF7"]
    np.testing.assert_allclose(trials.x, [X[300:400, :2].T], atol=1e-4)


def test_events_beside_a_text_recording(load, tmp_path):
    (tmp_path / "a_events.tsv").write_text("Onset;Duration;Trial type\n1,5;1;go\n", encoding="utf-16")
    np.testing.assert_allclose(load(table(), events=["go"]).x, [X[150:250, :2].T], atol=1e-4)


def test_real_muse_and_openbci(shared):
    muse = Trials.load(shared / "data/p300-muse/run1.csv", ["1", "2"], (0, 0.8))
    assert (list(muse.signal.ch_names), muse.signal.sfreq) == (["TP9", "AF7", "AF8", "TP10"], 256)
    board = Trials.load(shared / "data/formats/openbci.txt", window=(0, 1))
    assert board.x.shape[1:] == (8, 250) and board.x[0, 0, 0] == pytest.approx(61379.36)
