"""All that computes does so on the chosen device. The GPU here is a stand-in."""

import copy
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from recordings import write_tree
from stand_in_gpu import machine_with_gpu
from tiny_models import around, tiny
from torch import nn

from eegheads import AutoBackbone, EEGEstimator, Model, Trials, build_model, fit, fit_subject, pretrain
from eegheads.adapters import targets
from eegheads.adapters.base import ADAPTERS
from eegheads.backbones.base import BACKBONES
from eegheads.cli import demo
from eegheads.data.simulate import simulate
from eegheads.errors import EEGHeadsError, Notice
from eegheads.heads.base import HEADS
from eegheads.integrations.export import export_model
from eegheads.training import processes, resuming
from eegheads.utils import devices
from eegheads.utils.devices import choose_device, device_of

CUT = ("--events", "T1=left,T2=right", "--window", "0,1")
QUICK = {"epochs": 1, "cv": 0}
CUDA = torch.device("cuda:0")


@pytest.fixture
def gpu(request, monkeypatch):
    find_dead = targets._dead

    def probe(root, *arguments):
        """Adding an adapter tries two made-up trials where the model is, which may be before `fit` has moved it."""
        work = gpu.work.copy()
        with working_on(gpu, device_of(root).type):
            dead = find_dead(root, *arguments)
        gpu.work.clear()
        gpu.work.update(work)
        return dead

    monkeypatch.setattr(targets, "_dead", probe)
    with machine_with_gpu(getattr(request, "param", "cuda")) as gpu:
        yield gpu


@pytest.fixture(scope="module")
def people():
    made = simulate(subjects=5, trials_each=8, seconds=1.0, sfreq=100.0, effect=0.8)
    x = np.concatenate(list(made.chunks()))
    about = {"sfreq": 100, "ch_names": made.signal.ch_names, "unit": "uV", "subjects": made.subjects, "runs": made.runs}
    everyone = Trials.from_arrays(x, made.labels, rest=np.concatenate([x, x[..., ::-1]], -1), **about)
    return everyone[everyone.subjects != "sim05"], everyone[everyone.subjects == "sim05"]


@contextmanager
def working_on(gpu, kind, elsewhere=()):
    """There is heavy work meanwhile, and but for the operations named `elsewhere` it is all on this kind of device."""
    gpu.work.clear()
    yield
    assert {device for device, name in gpu.work if name not in elsewhere} == {kind}, gpu.work


def trains_and_predicts(gpu, model, people, recipe="scratch", elsewhere=(), **settings):
    known, new = people
    with working_on(gpu, gpu.device.type, elsewhere):
        model = fit(model, known, recipe, **QUICK, **settings).model
        there = model.predict_proba(new)
    assert {tensor.device for tensor in (*model.parameters(), *model.buffers())} == {gpu.device}
    tolerance = 5e-3 if gpu.device.type == "mps" else 1e-4  # its geometry is in float32
    with working_on(gpu, "cpu"):
        np.testing.assert_allclose(model.predict_proba(new, device="cpu"), there, atol=tolerance)
    assert model.device == gpu.device
    return model


@pytest.mark.parametrize(
    "slip",
    [
        lambda there, here: there + here,
        lambda there, here: torch.cat([there, here]),
        lambda there, here: nn.Linear(2, 2)(there),
        lambda there, here: nn.Linear(2, 2).cuda()(here),
        lambda there, here: there[1:].T.exp() * torch.ones(1),
        lambda there, here: here[there.argmax(1)],
        lambda there, here: here.sum().add_(there.sum()),
        lambda there, here: copy.deepcopy(there) @ here,
        lambda there, here: there.__setitem__(torch.tensor([0, 1]), here),
    ],
)
def test_the_stand_in_refuses_mixed_devices(gpu, slip):
    with pytest.raises(RuntimeError, match="same device"):
        slip(torch.ones(2, 2, device="cuda"), torch.ones(2, 2))


def test_the_stand_in_refuses_numpy_and_allows_what_cuda_allows(gpu):
    here = torch.ones(2, requires_grad=True)
    there = here.to("cuda").detach().requires_grad_()
    (there[torch.tensor([0])] * torch.tensor(2.0)).sum().backward()
    assert (here.device.type, there.device, there.grad.device) == ("cpu", CUDA, CUDA)
    for convert in (torch.Tensor.numpy, np.asarray):
        with pytest.raises(TypeError, match="numpy"):
            convert(there.grad)
    assert torch.zeros(2).copy_(there.grad).numpy().tolist() == there.grad.cpu().numpy().tolist() == [2, 0]


@pytest.mark.parametrize("gpu", ["mps"], indirect=True)
def test_the_stand_in_for_apple_refuses_float64(gpu):
    with pytest.raises(TypeError, match="float64"):
        torch.ones(2, device="mps").double()


def test_the_choice(gpu, monkeypatch):
    assert choose_device() == choose_device("auto") == choose_device("cuda") == CUDA
    for name, said in {"gpu": "Unknown device", "cuda:1": "finds 1 cuda device", "mps": "finds no mps"}.items():
        with pytest.raises(EEGHeadsError, match=said):
            choose_device(name)
    monkeypatch.setattr(devices, "_accelerators", lambda: ("cuda", 4))
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert choose_device() == torch.device("cuda:2")
    monkeypatch.setenv("ACCELERATE_USE_CPU", "true")
    assert choose_device().type == "cpu"


def test_mixed_precision_is_for_the_device_of_each_run(gpu):
    for device in ("cpu", "cuda", "cpu"):
        with processes.accelerating(None, device) as accelerator:
            assert accelerator.device.type == device


def test_a_device_that_the_launcher_did_not_give_is_refused(gpu, monkeypatch):
    monkeypatch.setattr(processes._state(), "num_processes", 2)
    monkeypatch.setattr(processes._state(), "device", CUDA)
    with pytest.raises(EEGHeadsError, match="launcher gave cuda:0"), processes.accelerating(None, "cpu"):
        pass


# Apple's stand-in refuses all that the other does, and float64 as well.
@pytest.mark.parametrize(
    ("gpu", "head"),
    [*(("mps", head) for head in HEADS.names()), ("cuda", "mpn-cov"), ("cuda", "hmlr")],
    indirect=["gpu"],
)
def test_every_head(gpu, people, head):
    trains_and_predicts(gpu, tiny("eegnet", head, people[0].signal), people, shift=0.1, mask=(0.1, 0.2))


@pytest.mark.parametrize("gpu", ["mps"], indirect=True)
@pytest.mark.parametrize("backbone", BACKBONES.names())
def test_every_backbone(gpu, people, backbone):
    trains_and_predicts(gpu, tiny(backbone, "linear", people[0].signal), people)


@pytest.mark.parametrize("adapter", ADAPTERS.names())
def test_every_adapter(gpu, people, adapter, tmp_path):
    model = trains_and_predicts(gpu, tiny(signal=people[0].signal).to("cuda"), people, adapter=adapter)
    new, stranger = people[1], copy.deepcopy(model)
    with working_on(gpu, "cuda"):
        fit_subject(model, new, epochs=1)
        model.subject_adapter("sim05").save_pretrained(tmp_path / "own")
        stranger.load_subject(tmp_path / "own")
        for other in (stranger, model.merged("sim05")):
            np.testing.assert_allclose(other.predict_proba(new), model.predict_proba(new), atol=1e-4)
        model.remove_subject("sim05")
    with working_on(gpu, "cpu"):
        fit_subject(model, new, device="cpu", epochs=1)


def test_a_shared_lora(gpu, people, tmp_path):
    model = tiny("labram", "linear", people[0].signal).to("cuda").add_lora()
    trains_and_predicts(gpu, model, people).shared_lora().save_pretrained(tmp_path / "lora")
    assert model.merged().device == CUDA


@pytest.mark.parametrize("gpu", ["mps"], indirect=True)
@pytest.mark.parametrize("align", ["ea", "stma"])
def test_alignment_online_and_saving(gpu, people, align, tmp_path):
    model, new = trains_and_predicts(gpu, tiny("eegnet", "heegnet", people[0].signal), people, align=align), people[1]
    with working_on(gpu, "mps"):
        model.online().predict(new)
        model.embed(new)
        model.adapt(new).save_pretrained(tmp_path / "model")
    loaded = Model.from_pretrained(tmp_path / "model", device="auto")
    with working_on(gpu, "mps"):
        np.testing.assert_array_equal(loaded.predict_proba(new), model.predict_proba(new))
    assert Model.from_pretrained(tmp_path / "model").device.type == "cpu"


@pytest.mark.parametrize(("gpu", "elsewhere"), [("cuda", ()), ("mps", ("matmul", "linalg_eigh"))], indirect=["gpu"])
def test_ridge(gpu, people, elsewhere):
    trains_and_predicts(gpu, tiny(signal=people[0].signal), people, "linear-probe", elsewhere, solver="ridge")


def test_auto(gpu, people, tmp_path):
    model = trains_and_predicts(gpu, build_model("auto", people[0]), people, "auto")
    model.save_pretrained(tmp_path / "blend")
    assert {member.device for member in Model.from_pretrained(tmp_path / "blend", device="cuda").members} == {CUDA}


@pytest.mark.parametrize(("recipe", "settings"), [("scratch", {}), ("auto", {"budget": "quick"})])
def test_the_cpu_can_be_asked_for(gpu, people, recipe, settings):
    model = build_model(recipe, people[0]).to("cuda")
    with working_on(gpu, "cpu"):
        assert fit(model, people[0], recipe, device="cpu", **QUICK, **settings).model.device.type == "cpu"


def test_pretraining_and_then_fitting_a_head_with_moments(gpu, people):
    backbone = tiny(signal=people[0].signal).backbone
    with working_on(gpu, "cpu"):
        pretrain(backbone, people[0], epochs=1, device="cpu")
    with working_on(gpu, "cuda"):
        pretrain(backbone, people[0], epochs=1)
    trains_and_predicts(gpu, around(backbone, "heegnet"), people)


def test_a_module_that_is_on_the_gpu_already(gpu, people, tmp_path):
    module = nn.Conv1d(len(people[0].signal.ch_names), 4, 25, 25).cuda()
    model = trains_and_predicts(gpu, around(AutoBackbone.from_module(module, people[0].signal, axes="wp")), people)
    model.save_pretrained(tmp_path / "model")
    with working_on(gpu, "cuda"):
        Model.from_pretrained(tmp_path / "model", backbone=module).predict(people[1])


class Slice(nn.Module):
    def forward(self, x):
        return x[..., 1:]


def test_export(gpu, people):
    try:
        torch.export.export(Slice(), (torch.ones(2, 3, device=CUDA),), strict=False)
    except RuntimeError as error:
        if "CUDA" not in str(error):
            raise
        pytest.skip(f"torch {torch.__version__} asks the real driver when it traces a slice on a GPU")
    model = trains_and_predicts(gpu, tiny(signal=people[0].signal), people, adapter="subject-lora")
    program = export_model(model, "sim01")
    assert {tensor.device for tensor in program.state_dict.values()} == {CUDA}


@pytest.mark.parametrize(("device", "kind"), [(None, "cuda"), ("cpu", "cpu")])
def test_the_estimator(gpu, people, device, kind):
    estimator = EEGEstimator(epochs=1, device=device).fit(people[0])
    with working_on(gpu, kind):
        estimator.predict(people[1])


@pytest.mark.parametrize(("first", "then"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_resuming_on_another_device(gpu, people, first, then, tmp_path, monkeypatch):
    start = tiny("eegnet", "matt", people[0].signal)
    settings = {"cv": 0, "epochs": 2, "adapter": "subject-lora", "checkpoints": tmp_path}
    write = resuming.LoopState.write

    def killed(state):
        write(state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(resuming.LoopState, "write", killed)
        fit(copy.deepcopy(start), people[0], "scratch", device=first, **settings)
    with pytest.warns(Notice, match="Resuming"), working_on(gpu, then):
        fit(start, people[0], "scratch", device=then, **settings)


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("tree"))


@pytest.mark.parametrize(("flags", "kind"), [((), "cuda"), (("--device", "cpu"), "cpu")])
def test_every_command(gpu, cli, tree, flags, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)  # drawing would take most of the time
    run, one, quick = tmp_path / "fit", tree / "S004", (*CUT, "--epochs", 1)
    commands = {
        "fit": ("fit", "latte", tree / "S00[123]", "--head", "heegnet", "--set", "pretrain.epochs=1", *quick),
        "predict.csv": ("predict", run, one),
        "adapt": ("adapt", run, one),
        "supervised": ("adapt", run, one, "--supervised", "--epochs", 1),
        "explain": ("explain", run, one / "S004R01.edf", "--segments", 1),
        "pretrain": ("pretrain", one, "--backbone", "eegnet", *quick),
        "compare": ("compare", tree, "--backbone", tmp_path / "pretrain", "--heads", "linear", "--cv", 2, *quick),
    }
    for out, command in commands.items():
        with working_on(gpu, kind, elsewhere=("matmul", "linalg_eigh")):  # the two axes of a report's picture
            cli(*command, "--out", tmp_path / out, *flags)
    monkeypatch.setattr(demo, "simulate", lambda subjects: simulate(subjects, trials_each=4, seconds=1.0))
    monkeypatch.setattr(demo, "fit", lambda *given, **named: fit(*given, **named | {"epochs": 1}))
    with working_on(gpu, kind):
        cli("demo", *flags)


@pytest.mark.parametrize("device", ["gpu", "cuda:1"])
@pytest.mark.parametrize(
    "command",
    ["fit scratch", "pretrain --backbone x", "compare --backbone x --heads y", "predict x", "adapt x", "explain x"],
)
def test_a_wrong_device_is_refused_before_data_are_read(gpu, cli, command, device, tmp_path):
    said = cli(*command.split(), tmp_path / "absent", "--out", tmp_path / "out", "--device", device, status=2).stderr
    assert device in said and "absent" not in said
