import numpy as np
import pytest
from recordings import write_edf

from eegheads import AutoBackbone, EEGHeadsError, Notice, Signal, Trials
from eegheads.signals.channels import false_sites, kind_of, match_channels, select_channels
from eegheads.signals.units import amplitude

KINDS = {
    "eeg": "EEG FP1-REF,T3,T1,Fpz-Cz,RAW_TP9,EEG.AF3,EXG Channel 0,Ch1,17,E1,E128,ECOG12,T'1,LAH2,POL G14,A32",
    "eog": "VEOG,EOG left,EEG LOC-REF,E1-M2,HEO,VEOU",
    "ecg": "EEG EKG1-REF,ECG,Pleth",
    "emg": "EMG submental,Chin1",
    "stim": "Status,STI 014,Marker Channel,eyeDetection",
    "motion": "Accel Channel 0,Gyro_X,x_dir,Pitch,head_yaw,MagX",
    "time": "t,Time (s),timestamps,Time:512Hz,OriginalTimestamp,datetime",
    "other": "Right AUX,SpO2,CQ.AF3,EQ.AF3,POW.AF3.Theta,Alpha_TP9,Erg1,PHOTIC-REF,VNS,Batt,lowBeta",
    "spacer": "-,--0,.-1,-0,Empty 2",
    "state": "state,sleep_stage,trial_type,true label",
    "counter": "Cnt,EEG.Counter,subject_id,Block",
    "marker detail": "MarkerIndex,MarkerType,Event Date",
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_by_name(kind):
    assert {name: kind_of(name) for name in KINDS[kind].split(",") if kind_of(name) != kind} == {}


def test_renaming_tables(tmp_path):
    write_edf(tmp_path / "a.edf", names=("Ch1", "Ch2", "Ch3"))
    table = tmp_path / "names.csv"
    table.write_text("Old;New\nCH1;c3\nCh2;\nCh3;EOG\n", encoding="utf-16")
    with pytest.warns(UserWarning, match="EOG"):
        assert list(Trials.load(tmp_path / "a.edf", window=(0, 1), rename=table).signal.ch_names) == ["C3", "Ch2"]
    table.write_text("old,new\nCh1,C3\nCh1,C4\n")
    with pytest.raises(EEGHeadsError, match="line 3: Ch1 has two new names"):
        Trials.load(tmp_path / "a.edf", window=(0, 1), rename=table)


def cap(banks, size=32):
    return [f"{bank}{number}" for bank in banks for number in range(1, size + 1)]


@pytest.mark.parametrize(
    ("names", "false"),
    [
        (cap("A"), cap("A", 10)),
        (cap("ABCDEFGH"), cap("ACF", 10)),
        (["A1", "B7", "C3", "F4"], ["A1", "C3", "F4"]),
        ([*cap("E", 128), "Cz"], ["Cz"]),
        ([*cap("E", 126), "Cz", "C3"], []),
        (["Fp1", "C3", "Cz", "A1", "A2", "F11", "E1", *cap("G")], []),
        (["Fp1", "C3", "Cz", *cap("A", 4)], cap("A", 4)),
        (["C3", "C4", "F3", "A1"], []),
    ],
)
def test_names_that_only_look_like_sites(names, false):
    assert false_sites(names) == false


def test_no_backbone_places_a_numbered_cap():
    signal = Signal(cap("ABCDEFGH"), 200, 200)
    with pytest.warns(Notice, match="BioSemi"), pytest.raises(EEGHeadsError, match="10-20 names"):
        AutoBackbone.create("labram", signal)
    with pytest.warns(Notice, match="BioSemi"), pytest.raises(EEGHeadsError, match="form none"):
        AutoBackbone.create("biot", signal, montage="pairs")
    with pytest.warns(Notice, match="its C3, C4 may not lie"):
        match_channels(["C3", "C4"], signal.ch_names)


def test_external_leads_beside_a_cap_are_kept_aloud():
    with pytest.warns(Notice, match="Read EXG1 as EEG"):
        assert len(select_channels([*cap("A"), "EXG1"], ["eeg"] * 33, "a")[0]) == 33


@pytest.mark.parametrize("rail", [[-187500.022], [-187500.022, 187500.0], [-187500.022, -187500.0, -187499.98]])
def test_channels_at_the_rail_do_not_set_the_amplitude(rail):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(0, 15, (5, 3, 250)), rng.choice(rail, (5, 5, 250))], 1)
    assert amplitude(x) == pytest.approx(15, rel=0.05)
