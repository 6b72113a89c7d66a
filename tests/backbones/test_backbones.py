"""The five backbones against the authors' outputs, braindecode and plain readings, and their input contracts."""

import json
import runpy

import numpy as np
import pytest
import torch
from stand_ins import FAMILIES, NAMES, noise, official, saved, seeded, shapes_of
from torch.nn import functional as F

from eegheads import AutoBackbone, EEGHeadsError, Notice, Signal, Trials

EVERY = (*FAMILIES, "eegnet", "inceptiontime")
DEPTHS = {"labram": 12, "biot": 4, "cbramod": 12}
BIOT_ROWS = (
    "FP1-F7 F7-T7 T7-P7 P7-O1 FP2-F8 F8-T8 T8-P8 P8-O2 FP1-F3 F3-C3 C3-P3 P3-O1 FP2-F4 F4-C4 C4-P4 P4-O2 C3-A2 C4-A1"
)


def error(found, expected):
    found, expected = torch.as_tensor(found).detach(), torch.as_tensor(expected).detach()
    assert found.shape == expected.shape
    return float((found - expected).square().mean().sqrt() / expected.std())


def small(name, signal, **options):
    torch.manual_seed(0)
    return AutoBackbone.create(name, signal, **({} if name == "eegnet" else {"depth": 1}), **options)


def tokens(name, x, names=NAMES, sfreq=200, unit="uV", **options):
    trials = Trials.from_arrays(x, sfreq=sfreq, ch_names=list(names), unit=unit)
    return small(name, trials.signal, **options).encode(trials).tokens


def scrambled(module):
    for key, parameter in module.named_parameters():
        parameter.data = seeded(key, parameter.shape)
    return module.eval()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_authors_outputs(family, shared, tmp_path):
    runpy.run_path(str(shared / "checkpoints/stand_in.py"))["write"](family, tmp_path / "file.pth")
    expected = np.load(shared / "checkpoints/expected.npz")
    names = expected[f"{family}_ch_names"].tolist()
    trials = Trials.from_arrays(expected[f"{family}_x"], sfreq=200, ch_names=names, unit="uV")
    features = AutoBackbone.from_pretrained(tmp_path / "file.pth", trials.signal).encode(trials)
    assert error(features.tokens, expected[f"{family}_tokens"]) < 1e-4
    assert error(features.cls, expected[f"{family}_cls"]) < 1e-4


def test_our_stand_ins_have_the_official_layouts(shared):
    layouts = json.loads((shared / "checkpoints/layouts.json").read_text())
    for family, name in zip(FAMILIES, ("official_pretrain", "official_18ch", "official"), strict=True):
        assert {k: list(v) for k, v in shapes_of(family, DEPTHS[family]).items()} == layouts[f"{family}_{name}"]


def test_every_labram_channel_has_its_official_row():
    names = list(pytest.importorskip("braindecode.models.labram").LABRAM_CHANNEL_ORDER)
    assert small("labram", Signal(names[::-1], 200, 200)).rows.tolist() == list(range(128, 0, -1))


@pytest.mark.parametrize(
    ("names", "seconds", "options"),
    [
        (["Cz"], 1, {}),
        (["O2", "T3", "T7", "FTT9h", "Fp1-F7"], 16, {}),
        (["C4", "C3"], 3, {"use_mean_pooling": True}),
        (["C4", "C3"], 3, {"qkv_bias": True}),
    ],
)
def test_labram_equals_braindecode(names, seconds, options, tmp_path):
    models = pytest.importorskip("braindecode.models")
    peer = scrambled(models.Labram(n_chans=128, n_times=200 * seconds, n_outputs=2, num_layers=2, **options))
    trials = noise(names, 200 * seconds)
    ours = AutoBackbone.from_pretrained(saved(peer.state_dict(), tmp_path / "a.pt"), trials.signal).encode(trials)
    x = torch.tensor(trials.x) / 100
    assert error(peer.final_layer(ours.cls), peer(x, ch_names=names)) < 1e-4
    if "use_mean_pooling" not in options:
        assert error(ours.tokens.flatten(1, 2), peer(x, ch_names=names, return_features=True)["features"]) < 1e-4


@pytest.mark.parametrize(("rows", "used", "samples"), [(16, 16, 200), (18, 18, 700), (18, 3, 1230)])
def test_biot_equals_braindecode(rows, used, samples, tmp_path):
    models = pytest.importorskip("braindecode.models")
    peer = scrambled(models.BIOT(n_chans=rows, n_times=samples, sfreq=200, n_outputs=2, num_layers=2))
    pairs = [pair.split("-") for pair in BIOT_ROWS.split()[:used]]
    names = sorted({name for pair in pairs for name in pair})
    trials = noise(names, samples)
    x = np.stack([trials.x[:, names.index(a)] - trials.x[:, names.index(b)] for a, b in pairs], 1)
    x = torch.tensor(x / np.percentile(abs(x), 95, axis=-1, keepdims=True), dtype=torch.float32)
    ours = AutoBackbone.from_pretrained(saved(peer.state_dict(), tmp_path / "a.pt"), trials.signal).encode(trials)
    assert error(ours.cls, peer.encoder(x)) < 1e-4


@pytest.mark.parametrize(("channels", "seconds"), [(1, 1), (22, 4), (3, 40)])
def test_cbramod_equals_braindecode(channels, seconds, tmp_path):
    models = pytest.importorskip("braindecode.models")
    peer = scrambled(models.CBraMod(n_chans=channels, n_times=200 * seconds, sfreq=200, n_outputs=2, n_layer=2))
    trials = noise([f"ch{n}" for n in range(channels)], 200 * seconds)
    ours = AutoBackbone.from_pretrained(saved(peer.state_dict(), tmp_path / "a.pt"), trials.signal).encode(trials)
    assert (
        error(peer.proj_out(ours.tokens), peer(torch.tensor(trials.x) / 100, return_features=True)["features"]) < 1e-4
    )


@pytest.mark.parametrize("kernel", [64, 15])
def test_eegnet_equals_filtering_in_time_first(kernel):
    net = scrambled(small("eegnet", Signal(NAMES, 128, 250), kernel=kernel, max_norm=None)).double()
    for norm in (net.norm1, net.norm2):
        norm.running_mean.normal_()
        norm.running_var.uniform_(0.5, 2)

    def finish(x, norm, pool):
        x = F.batch_norm(x, norm.running_mean, norm.running_var, norm.weight, norm.bias, eps=1e-3)
        return F.avg_pool1d(F.elu(x), pool)

    x = torch.randn(3, 4, 250, dtype=torch.float64)
    bands = F.conv2d(x[:, None], net.temporal.weight[:, None], padding=(0, kernel // 2))
    maps = torch.einsum("bfct,dfc->bdft", bands, net.spatial.weight.reshape(2, 8, 4)).flatten(1, 2)
    maps = F.conv1d(finish(maps, net.norm1, 4), net.depthwise.weight, padding=8, groups=16)
    expected = finish(F.conv1d(maps, net.pointwise.weight), net.norm2, 8)
    assert error(net(x).tokens[:, 0].mT, expected) < 1e-10


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("channels", [1, 4])
def test_inceptiontime_equals_a_plain_reading(channels):
    net = scrambled(AutoBackbone.create("inceptiontime", Signal(NAMES[:channels], 100, 50)))
    x = source = signal = torch.randn(2, channels, 50)
    for number, block in enumerate(net.blocks):
        narrow = x if x.shape[1] == 1 else F.conv1d(x, block.bottleneck.weight)
        paths = [F.conv1d(narrow, branch.weight, padding="same") for branch in block.branches]
        peaks = F.pad(x, (1, 1), value=-torch.inf).unfold(-1, 3, 1).amax(-1)
        x = block.norm(torch.cat([*paths, F.conv1d(peaks, block.pooled.weight)], 1)).relu()
        if number in (2, 5):
            x = source = (x + net.shortcuts[number // 3](source)).relu()
    assert x.shape == (2, 128, 50) and error(net(signal).cls, x.mean(-1)) < 1e-5


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(("sfreq", "samples"), [(128, 128), (250, 875), (173.61, 521)])
def test_the_declared_shape_is_real_and_every_weight_learns(name, sfreq, samples):
    trials = noise(samples=samples, sfreq=sfreq)
    backbone = small(name, trials.signal)
    features = backbone.encode(trials)
    assert features.tokens.shape == (3, *backbone.feature_spec.shape) and backbone.training
    assert features.cls.shape == (3, backbone.feature_spec.width)
    x = torch.randn(2, len(backbone.input_signal.ch_names), backbone.input_signal.n_times)
    backbone(x).tokens.sin().sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in backbone.parameters())


@pytest.mark.parametrize("name", EVERY)
def test_units_spellings_and_flat_channels(name):
    x = noise().x
    assert error(tokens(name, x * 1e-6, ("C3..", "EEG FP1-Ref", "f3", "P3"), unit="V"), tokens(name, x)) < 1e-4
    x[0], x[1, :3] = 0, 0
    assert tokens(name, x).isfinite().all()


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("sfreq", [128, 500])
def test_other_rates_are_resampled(name, sfreq):
    def waves(rate):
        time = np.arange(2 * rate) / rate
        return 40 * np.sin(np.pi * time / 2) ** 2 * np.sin(2 * np.pi * np.array([[[5], [9], [14], [20]]]) * time)

    assert error(tokens(name, waves(sfreq), sfreq=sfreq), tokens(name, waves(200))) < 0.02


@pytest.mark.parametrize("name", FAMILIES)
def test_short_trials_are_refused_or_padded_and_remainders_are_cropped(name):
    with pytest.raises(EEGHeadsError, match=r"last 0.5 s.*takes 1 s.*pad=True"):
        small(name, Signal(NAMES, 200, 100))
    with pytest.warns(Notice, match="padded with zeros to 1 s"):
        assert tokens(name, noise(samples=100).x, pad=True).shape[2] == 1
    with pytest.warns(Notice, match=r"2\.25 s are cropped to 2 s"):
        assert tokens(name, noise(samples=450).x).shape[2] == (3 if name == "biot" else 2)
    with pytest.raises(EEGHeadsError, match="whole patches"):
        small(name, Signal(NAMES, 200, 400))(torch.zeros(1, 9, 400))


def test_labram_reads_past_sixteen_seconds_in_pieces():
    with pytest.warns(Notice, match="up to 16 s at once"):
        assert small("labram", Signal(NAMES, 200, 3400)).feature_spec.patches == 17


@pytest.mark.parametrize("name", EVERY)
def test_channels_are_matched_by_name(name):
    trials = noise()
    backbone = small(name, trials.signal)
    other = Trials.from_arrays(
        trials.x[:, [3, 0, 2, 1, 0]], sfreq=200, ch_names=["P3", "C3", "F3", "Fp1", "Oz"], unit="uV"
    )
    assert error(backbone.encode(other).tokens, backbone.encode(trials).tokens) < 1e-6
    with pytest.raises(EEGHeadsError, match="lacks the channels P3"):
        backbone.encode(noise(NAMES[:3]))


def test_labram_drops_unknown_channels_and_keeps_old_names_apart():
    x = noise().x
    with pytest.warns(Notice, match=r"matched 3.*dropped Aux"):
        assert torch.equal(tokens("labram", x, (*NAMES[:3], "Aux")), tokens("labram", x[:, :3], NAMES[:3]))
    assert error(tokens("labram", x[:, :1], ["T3"]), tokens("labram", x[:, :1], ["T7"])) > 0.01
    with pytest.raises(EEGHeadsError, match="Rename them"):
        tokens("labram", x, "wxyz")


def test_biot_forms_the_same_pair_in_every_way():
    x = noise(["F7", "T7", "Cz"]).x
    pair = x[:, :1] - x[:, 1:2]
    expected = tokens("biot", pair, ["F7-T7"])
    with pytest.warns(Notice, match="derived F7-T7; dropped Cz"):
        assert error(tokens("biot", x, ["F7", "T3", "Cz"]), expected) < 1e-5
    assert error(tokens("biot", -3 * pair, ["T7-F7"]), expected) < 1e-5
    assert error(tokens("biot", x[:, :2] - x[:, 2:], ["F7-Cz", "T7-Cz"]), expected) < 1e-5


def test_pretrained_biot_never_assigns_rows_by_position(tmp_path):
    path, trials = saved(official("biot"), tmp_path / "biot.ckpt"), noise(["Cz", "Pz"])
    with pytest.raises(EEGHeadsError, match=r"form none.*montage='native'"):
        AutoBackbone.from_pretrained(path, trials.signal)
    first, second = (AutoBackbone.from_pretrained(path, trials.signal, montage="native") for _ in range(2))
    assert torch.equal(first.encode(trials).tokens, second.encode(trials).tokens)
    first.save_pretrained(tmp_path / "native")
    swapped = AutoBackbone.from_pretrained(tmp_path / "native", Signal(["Pz", "Cz"], 200, 400))
    assert torch.equal(swapped.encode(trials).tokens, first.encode(trials).tokens)
