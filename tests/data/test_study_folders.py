"""What studies keep beside their recordings: columns of people, tables of visits, clocks and other signals."""

import warnings
from datetime import UTC, datetime

import numpy as np
import pytest
from support.recordings import made_raw, write_edf

from eegheads import EEGHeadsError, Notice, Trials
from eegheads.analysis.inspection import inspect
from eegheads.data.leaks import find_leaks
from eegheads.data.read_options import Cut

UNIX = 1_700_000_000


def loaded(*arguments, **options):
    """The trials, and all that was said while they were read."""
    with warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
        trials = Trials.load(*arguments, **options)
    return trials, " ".join(str(each.message) for each in caught if each.category is Notice)


def write(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(",\t"[path.suffix == ".tsv"].join(map(str, row)) + "\n" for row in rows))
    return path


def write_signal(path, seconds=6, start=0, rate=100, **columns):
    x = np.random.default_rng(len(path.name)).normal(0, 15, (2, 100 * seconds)).round(2)
    further = [np.repeat(cells, x.shape[1] // len(cells)) for cells in columns.values()]
    times = start + np.arange(x.shape[1]) / rate
    return write(path, ("time", "C3", "C4", *columns), *zip(times, *x, *further, strict=True))


def write_archive(path, **arrays):
    x = np.random.default_rng(len(path.name)).normal(0, 15, (6, 2, 200))
    np.savez(path, x=x, sfreq=100, ch_names=["C3", "C4"], unit="uV", labels=["a", "b"] * 3, **arrays)
    return path


def write_visits(root, tasks=("rest",), seconds=4):
    """Two visits of two people. Recordings of four seconds have no cues."""
    for seed, (who, visit, task) in enumerate((w, v, t) for w in "12" for v in "12" for t in tasks):
        write_edf(
            root / f"sub-0{who}/ses-{visit}/eeg/sub-0{who}_ses-{visit}_task-{task}_eeg.edf", seed, seconds=seconds
        )
    return root


def by_file(trials, column):
    return list(dict(zip(trials.recordings, column.tolist(), strict=True)).values())


@pytest.mark.parametrize("title", ["patient", "PatientID", "Participant Code", "subj_nr", "volunteers"])
@pytest.mark.parametrize("place", ["table", "archive", "text"])
def test_a_column_that_names_people_is_used(tmp_path, title, place):
    people = {"ward": "7", "clinic": "7", "home": "12"}
    for name, who in people.items():
        if place == "archive":
            write_archive(tmp_path / f"{name}.npz", **{title: [who] * 6})
        else:
            write_signal(tmp_path / f"{name}.csv", **({title: [who]} if place == "text" else {}))
    rows = [(f"{name}.csv", who, name[0]) for name, who in people.items()]
    table = write(tmp_path / "labels.csv", ("file", title, "finding"), *rows) if place == "table" else None
    trials, said = loaded(tmp_path, window=(0, 2), labels=table)
    assert (by_file(trials, trials.subjects), said) == (["7", "12", "7"], "")


@pytest.mark.parametrize("title", ["pid", "MRN", "child_id", "ID"])
@pytest.mark.parametrize("text", [False, True])
def test_a_column_that_may_name_people_is_named(tmp_path, title, text):
    for name in ("ward", "clinic"):
        columns = {title: np.repeat([101, 102], 3)}
        write_signal(tmp_path / f"{name}.csv", **columns) if text else write_archive(tmp_path / name, **columns)
    assert f"{title} may name people" in loaded(tmp_path, window=(0, 1))[1]
    assert "may name people" not in loaded(tmp_path, window=(0, 1), subjects="files")[1]


@pytest.mark.parametrize(
    "column", [{"id": range(6)}, {"name": [*"xyzxyz"]}, {"patient": [True] * 6}, {"subject_age": [30] * 6}]
)
def test_other_columns_name_nobody(tmp_path, column):
    for name in ("anna", "bob"):
        write_archive(tmp_path / name, **column)
    trials, said = loaded(tmp_path)
    assert (set(trials.subjects), said) == ({"anna", "bob"}, "")


def test_tasks_are_not_pooled_in_silence(tmp_path):
    write_visits(tmp_path, ("math", "rest"), seconds=8)
    assert "2 tasks (math, rest) were pooled" in loaded(tmp_path, ["T1", "T2"], (0, 1))[1]
    assert loaded(tmp_path / "**/*_task-math_*", ["T1", "T2"], (0, 1))[1] == ""
    trials, said = loaded(tmp_path, window=(0, 2), labels="task")
    assert (by_file(trials, trials.labels), said) == (["math", "rest"] * 4, "")


@pytest.mark.parametrize("table", ["own", "scans", "sessions.tsv", "phenotype/drug.tsv", "participants.tsv", "v.csv"])
def test_each_visit_gets_its_own_label(tmp_path, table):
    root, states = write_visits(tmp_path / "study"), ["on", "off", "off", "on"]
    rows = [(f"sub-0{1 + n // 2}", f"ses-{1 + n % 2}", state) for n, state in enumerate(states)]
    for who, visit, state in rows:
        if table == "own":
            write(root / who / f"{who}_sessions.tsv", ("session_id", "drug"), *(r[1:] for r in rows if r[0] == who))
        elif table == "scans":
            row = (f"eeg/{who}_{visit}_task-rest_eeg.edf", state)
            write(root / who / visit / f"{who}_{visit}_scans.tsv", ("filename", "drug"), row)
    if table.endswith(".tsv"):
        write(root / table, ("participant_id", "session_id", "drug"), *rows[::-1])
    typed = write(
        tmp_path / "v.csv", ("Patient", "Visit", "drug"), *((f"{w[-1]}.0", f"V{v[-1]}", s) for w, v, s in rows)
    )
    trials, said = loaded(root, window=(0, 2), labels=typed if table == "v.csv" else "drug")
    assert (by_file(trials, trials.labels), said) == (states, "")
    if table != "v.csv":
        assert by_file(trials, loaded(root, window=(0, 2))[0].metadata["drug"]) == states
        report = inspect(str(root), Cut())
        assert "drug" in report["columns"] and "--labels drug" in report["command"]


def test_tables_that_share_a_title_are_told_apart(tmp_path):
    write_visits(tmp_path)
    for name, scores in {"mood": (3, 4), "memory": (28, 21)}.items():
        write(tmp_path / f"phenotype/{name}.tsv", ("participant_id", "total"), *zip((1, 2), scores, strict=True))
    with pytest.raises(EEGHeadsError, match=r"memory\.total, mood\.total"):
        Trials.load(tmp_path, window=(0, 2), labels="total")
    trials = Trials.load(tmp_path, window=(0, 2), labels="mood.total")
    assert by_file(trials, trials.labels) == ["3", "3", "4", "4"]
    write(tmp_path / "participants.tsv", ("participant_id", "total"), (1, 7), (2, 8))
    assert "Took total from participants.tsv" in loaded(tmp_path, window=(0, 2), labels="total")[1]


@pytest.mark.parametrize("title", ["onset", "onsets"])
def test_an_archive_gives_its_onsets(tmp_path, title):
    path = write_archive(tmp_path / "a.npz", runs=[1, 1, 1, 2, 2, 2], **{title: [0, 2, 9] * 2})
    trials, said = loaded(path, window=(0.5, 1.5))
    assert trials.onsets.tolist() == trials.metadata[title].tolist() == [0, 2, 9] * 2
    assert (trials.ends.tolist(), trials.source, said) == ([1.5, 3.5, 10.5] * 2, None, "")
    trials, said = loaded(write_archive(path, **{title: [61] * 6}))
    assert np.isnan(trials.onsets).all() and "not taken for their times" in said


@pytest.mark.parametrize(("start", "unit"), [(UNIX, 1), (UNIX, 1000), (52_341, 1)])
def test_events_may_go_by_the_clock_of_a_recording(tmp_path, start, unit):
    path = write_signal(tmp_path / "a.csv", 60, start, rate=99.9)
    write(tmp_path / "a_events.tsv", ("onset", "trial_type"), *(((start + n / 99.9) * unit, "x") for n in (200, 5000)))
    trials, said = loaded(path, ["x"], (0, 1))
    assert (trials.onsets.round(2).tolist(), said) == ([2, 50], "")


def test_unix_time_goes_by_the_date_of_a_file_or_is_refused(tmp_path):
    made_raw().set_meas_date(datetime.fromtimestamp(UNIX, UTC)).export(path := tmp_path / "a.edf", verbose="error")
    write(tmp_path / "a_events.tsv", ("onset", "trial_type"), (UNIX + 3, "x"))
    trials, said = loaded(path, ["x"], (0, 1))
    assert trials.onsets.tolist() == [3] and "UTC" in said
    write(tmp_path / "a_events.tsv", ("onset", "trial_type"), (UNIX + 3603, "x"))
    with pytest.raises(EEGHeadsError, match="Unix time"):
        Trials.load(path, ["x"], (0, 1))


@pytest.mark.parametrize(("title", "seconds", "count"), [("label", 30, 30), ("state", 60, 60), ("label", 9, 3)])
def test_long_stretches_of_a_label_are_filled(tmp_path, title, seconds, count):
    trials = Trials.load(write_signal(tmp_path / "a.csv", seconds, **{title: [*"aba"]}), ["a", "b"], (0, 1))
    assert trials.labels.tolist() == np.repeat([*"aba"], count // 3).tolist()


@pytest.mark.parametrize("form", ["named", "numbered", "columns", "bare"])
def test_positions_and_other_signals_are_left_out(tmp_path, form):
    write_visits(tmp_path)
    write_edf(tmp_path / "sub-01/ses-1/emg/sub-01_ses-1_task-rest_emg.edf", names=["EMG"])
    write_edf(tmp_path / "sub-01/ses-1/eeg/sub-01_ses-1_task-rest_physio.edf", names=["ECG"])
    write(tmp_path / "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz", ["image"])
    places = np.random.default_rng(0).normal(0, 50, (64, 3)).round(2).tolist()
    sites = [f"{row}{number}" for row in ("AF", "F", "FC", "C", "CP", "P", "PO", "O") for number in range(1, 9)]
    name, rows = {
        "named": ("cap.txt", [(site, *place) for site, place in zip(sites, places, strict=True)]),
        "numbered": ("net.tsv", [(number, *place, f"E{number}") for number, place in enumerate(places, 1)]),
        "columns": ("positions.csv", [sites, *zip(*places, strict=True)]),
        "bare": ("chanlocs.txt", places),
    }[form]
    write(tmp_path / name, *rows)
    trials, said = loaded(tmp_path, window=(0, 2))
    assert (len(set(trials.recordings)), said) == (4, "")


def test_a_recording_takes_no_events_of_another_run(tmp_path):
    for run in ("", "_run-1"):
        write_edf(tmp_path / f"sub-01/eeg/sub-01_task-a{run}_eeg.edf")
    write(tmp_path / "sub-01/eeg/sub-01_task-a_run-01_events.tsv", ("onset", "trial_type"), (1, "x"))
    assert Trials.load(tmp_path, ["x"], (0, 1)).runs.tolist() == ["1"]
    write(tmp_path / "task-a_events.tsv", ("onset", "trial_type"), (5, "x"))
    assert Trials.load(tmp_path, ["x"], (0, 1)).onsets.tolist() == [5, 1]


@pytest.mark.parametrize("width", [17, 18, 19])
def test_a_unicorn_file_without_a_header(tmp_path, width):
    x = np.random.default_rng(0).normal(0, 15, (1000, 19)).round(3)
    x[:, 14:] = np.c_[np.arange(1000), np.tile([93.3, 1, 4, 0], (1000, 1))]
    x[:, 17] += (width == 19) * np.random.default_rng(1).uniform(-1, 1, 1000).round(2)
    trials = Trials.load(write(tmp_path / "a.csv", *x[:, :width]), window=(0, 4))
    assert trials.signal.sfreq == 250 and np.allclose(trials.x[0], x[:, :8].T, atol=1e-3)
    assert not trials.source.events


@pytest.mark.parametrize(("later", "named"), [(("LH", "RH"), "LH (1), RH (1)"), (("LH", "right"), "only they have LH")])
def test_renamed_events_are_named(tmp_path, later, named):
    for who, (one, other) in {"anna": ("left", "right"), "bob": later}.items():
        write_signal(tmp_path / f"{who}.csv", marker=[0, one, 0, other, 0, "end"])
    assert named in loaded(tmp_path, ["left", "right"], (0, 1))[1]


@pytest.mark.parametrize(("period", "size", "step"), [(50, 40, 400), (256, 300, 400), (1000, 60, 400), (256, 0, 50)])
def test_a_periodic_artefact_is_no_copy(period, size, step):
    rng = np.random.default_rng(0)
    waves = rng.normal(0, 10, (6, 1, 8000)) + np.resize(rng.normal(0, size, period), 8000)

    def leaks():
        x = np.lib.stride_tricks.sliding_window_view(waves, 400, -1)[:, :, ::step].swapaxes(1, 2)
        people = np.repeat(list("abcdef"), x.shape[1])
        return find_leaks(Trials.from_arrays(np.concatenate(x), sfreq=200, ch_names=["Cz"], unit="uV", subjects=people))

    assert leaks() == []
    if size < 100:
        waves[4] = 2 * waves[1]
        assert "the same signal: b and e." in leaks()[0]
