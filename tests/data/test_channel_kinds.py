import pytest
from recordings import write_edf

from eegheads import EEGHeadsError, Trials
from eegheads.signals.channels import kind_of

KINDS = {
    "eeg": "EEG FP1-REF,T3,T1,Fpz-Cz,RAW_TP9,EEG.AF3,EXG Channel 0,Ch1,17,E1,E128,ECOG12,T'1,LAH2,POL G14,A32",
    "eog": "VEOG,EOG left,EEG LOC-REF,E1-M2",
    "ecg": "EEG EKG1-REF,ECG,Pleth",
    "emg": "EMG submental,Chin1",
    "stim": "Status,STI 014,Marker Channel,eyeDetection",
    "motion": "Accel Channel 0,Gyro_X,x_dir",
    "time": "t,Time (s),timestamps,Time:512Hz,OriginalTimestamp,datetime",
    "other": "Right AUX,SpO2,CQ.AF3,EQ.AF3,POW.AF3.Theta,Alpha_TP9,Erg1,PHOTIC-REF",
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
