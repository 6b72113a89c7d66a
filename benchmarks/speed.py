"""The cost of a training step beside braindecode and spd_learn, taken in turns in one run.

    python benchmarks/speed.py [SECTION ...] [--arithmetic FILE.npz] [--profile]

Sections: peers, bridge, rhop, adapters, probe, help, heads, latte, growth, bfloat16, compile.
It uses a GPU where there is one.
"""

import argparse
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import torch
from timing import DEVICE, medians, peak_megabytes, seconds, top_operators, training_step

from eegheads import AutoHead, Features, FeatureSpec, Trials, build_model, fit
from eegheads.backbones.biot import PAIRS
from eegheads.data.simulate import simulate
from eegheads.heads.base import HEADS

CHANNELS = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz Oz"
TOKENS = FeatureSpec(22, 4, 200)


def noise(shape: tuple[int, int, int], names) -> tuple[torch.Tensor, Trials]:
    """A batch, and the same as trials of four classes, to build a model from."""
    x = torch.randn(shape)
    return x, Trials.from_arrays(x.numpy() * 10, np.arange(len(x)) % 4, sfreq=200, ch_names=names, unit="uV")


def ours(recipe: str, shape: tuple[int, int, int], bfloat16=False, compiled=False, people=5, **settings):
    """A step of the recipe's model at the given shape, with `people` subjects in each batch."""
    names = PAIRS[:16] if settings.get("backbone") == "biot" else CHANNELS.split()[: shape[1]]
    x, trials = noise(shape, names)
    model = build_model(recipe, trials, **{"sfreq": "none", **settings})
    who = np.arange(len(x)) * min(people, len(x)) // len(x)
    if model.adapter is not None:
        model.adapter.people.add(map(str, range(people)))
    if compiled:
        model.backbone.compile(dynamic=False)
    return training_step(model, x, lambda model, x, labels: model(x, labels, who, who)["loss"], bfloat16)


def peer(name: str, shape: tuple[int, int, int]):
    from braindecode import models
    from spd_learn.models import MAtt

    sizes = {"n_chans": shape[1], "n_times": shape[2], "n_outputs": 4}
    names = [{"ch_name": name.upper()} for name in CHANNELS.split()[: shape[1]]]
    if name == "Labram":
        call = {"ch_names": [each["ch_name"] for each in names]}
        model = models.Labram(n_times=shape[2], n_outputs=4, chs_info=names, sfreq=200)
        loss = lambda model, x, labels: torch.nn.functional.cross_entropy(model(x, **call), labels)  # noqa: E731
        return training_step(model, torch.randn(shape), loss)
    build = {
        "EEGNet": lambda: models.EEGNet(**sizes),
        "BIOT": lambda: models.BIOT(**sizes, sfreq=200),
        "CBraMod": lambda: models.CBraMod(**sizes, sfreq=200),
        "MAtt": lambda: MAtt(n_chans=shape[1], n_outputs=4, n_patches=3, temporal_kernel_size=12),
    }
    return training_step(build[name](), torch.randn(shape))


def row(first: str, second: str, shape, steps, profile: bool = False) -> None:
    times, memory = medians(*steps), [peak_megabytes(step) for step in steps]
    cells = [first, second, " × ".join(map(str, shape)), *(f"{1e3 * time:.0f}" for time in times)]
    print("|", " | ".join([*cells, f"{times[1] / times[0]:.2f}", *(f"{size:.0f}" for size in memory)]), "|", flush=True)
    if profile:
        print(f"  {top_operators(steps[0])}", flush=True)


def table(title: str) -> None:
    print(f"\n{title}\n\n| Ours | Beside | Shape | ms | its ms | Times as fast | MB | its MB |\n" + "|---" * 8 + "|")


def foundation(name: str) -> dict:
    return {"backbone": name, "head": "linear"}


def peers(options) -> None:
    table("Training steps in float32")
    for label, recipe, settings, name, shape in [
        ("`eegnet` + `flatten`", "scratch", {}, "EEGNet", (64, 22, 750)),
        ("`heegnet`, with HHSW", "heegnet", {}, "EEGNet", (50, 22, 750)),
        ("`matt-mi`", "matt-mi", {}, "MAtt", (64, 22, 438)),
        ("`labram` + `linear`", "scratch", foundation("labram"), "Labram", (32, 22, 800)),
        ("`biot` + `linear`", "scratch", foundation("biot"), "BIOT", (32, 16, 800)),
        ("`cbramod` + `linear`", "scratch", foundation("cbramod"), "CBraMod", (32, 22, 800)),
    ]:
        if options.only in label:
            library = "spd_learn" if name == "MAtt" else "braindecode"
            row(
                label, f"{library} {name}", shape, [ours(recipe, shape, **settings), peer(name, shape)], options.profile
            )


def bridge(options) -> None:
    """Both sides run the same network under a linear layer, so the difference is the bridge's own cost."""
    from braindecode import models

    table("The bridge to braindecode")
    for name, shape in [
        ("EEGDINO", (8, 19, 800)),
        ("EEGConformer", (8, 22, 750)),
        ("ShallowFBCSPNet", (32, 22, 750)),
    ]:
        peer = getattr(models, name)(n_chans=shape[1], n_times=shape[2], n_outputs=4, sfreq=200)
        if name == "EEGDINO":  # its own classifier is larger than our head
            peer.return_encoder_output = True
            peer = torch.nn.Sequential(peer, torch.nn.Linear(peer.emb_dim, 4))
        steps = [ours("scratch", shape, **foundation(f"braindecode:{name}")), training_step(peer, torch.randn(shape))]
        row(f"`braindecode:{name}` + `linear`", f"braindecode {name}", shape, steps, options.profile)


def rhop(options) -> None:
    table("RHOP on LaBraM")
    shape = (16, 23, 2000)
    steps = [ours("scratch", shape, backbone="labram", head=head) for head in ("rhop", "linear")]
    row("`labram` + `rhop`", "`labram` + `linear`", shape, steps, options.profile)


def adapters(options) -> None:
    table("Adapters of rank 8 on a frozen LaBraM")
    shape, personal = (32, 22, 800), {"adapter": "subject-lora", "adapter.rank": 8}
    x, trials = noise(shape, CHANNELS.split()[: shape[1]])
    steps = []
    for recipe, settings in (("linear-probe", personal), ("lora", {})):
        model = build_model(recipe, trials, backbone="labram", **settings)
        if model.adapter is not None:
            model.backbone.requires_grad_(False)
            model.adapter.people.add(map(str, range(100)))
        who = np.random.default_rng(0).permutation(100)[: len(x)]
        steps.append(training_step(model, x, lambda model, x, labels, who=who: model(x, labels, who)["loss"]))
    row("`subject-lora`, 100 subjects", "one shared LoRA", shape, steps, options.profile)


def probe(options) -> None:
    trials = Trials.load(options.arithmetic) if options.arithmetic else simulate(36, 20, 4.0, 200.0)
    parts = {"backbone": "labram", "head": "rhop", "patience": "none"}

    def run(**settings) -> float:
        return seconds(lambda: fit(build_model("linear-probe", trials, **parts), trials, **parts, **settings))

    run(epochs=1)
    cached, slow = run(epochs=50), run(epochs=50, cache_features=False)
    print(f"\nA 50-epoch probe of labram + rhop on {trials}: {cached:.1f} s.")
    print(f"With the backbone in every epoch: {slow:.0f} s, so {slow / cached:.1f} times as fast.")


def start_up(options) -> None:
    commands = ["-m", "eegheads", "--help"], ["-c", "import torch"]
    steps = [partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True) for words in commands]
    own, torch_alone = medians(*steps)
    print(f"\n`eegheads --help` {own:.2f} s, `import torch` {torch_alone:.2f} s: {own / torch_alone:.2f} of the time.")


def head_alone(name: str):
    def loss(head, tokens, labels):
        logits = head(Features.from_tokens(tokens.detach().requires_grad_()))
        return torch.nn.functional.cross_entropy(logits, labels) + (head.extra_loss() or 0)

    return training_step(AutoHead.create(name, TOKENS, 4), torch.randn(32, *TOKENS.shape), loss)


def heads(options) -> None:
    print(f"\nEach head alone on 32 × {' × '.join(map(str, TOKENS.shape))} tokens\n")
    print("| Head | ms | MB |\n|---|---|---|")
    for name in HEADS.names():
        step = head_alone(name)
        print(f"| `{name}` | {1e3 * medians(step, budget=0.5)[0]:.1f} | {peak_megabytes(step):.0f} |", flush=True)


def latte(options) -> None:
    table("LAtte, whole")
    for recipe, shape in (("latte", (32, 22, 256)), ("latte-mi", (32, 22, 438))):
        row(f"`{recipe}`", "braindecode EEGNet", shape, [ours(recipe, shape), peer("EEGNet", shape)], options.profile)


def growth(options) -> None:
    def run(trials) -> None:
        fit(build_model("scratch", trials), trials, "scratch", epochs=3)

    small, large = (simulate(8, each) for each in (80, 800))
    times = np.median([[seconds(partial(run, trials)) for trials in (small, large)] for _ in range(3)], 0)
    sizes = f"{len(small)} trials {times[0]:.2f} s, of {len(large)} {times[1]:.2f} s"
    print(f"\nA 3-epoch fit of {sizes}: {times[1] / times[0]:.1f}-fold.")


def variant(option: str, options) -> None:
    table(f"With {option}, beside plain float32")
    for label, settings, shape in (("eegnet", {}, (64, 22, 750)), ("labram", foundation("labram"), (32, 22, 800))):
        steps = [ours("scratch", shape, **{option: True}, **settings), ours("scratch", shape, **settings)]
        row(f"`{label}`, {option}", "float32", shape, steps, options.profile)


SECTIONS = {"peers": peers, "rhop": rhop, "adapters": adapters, "probe": probe, "help": start_up, "heads": heads}
SECTIONS |= {"bridge": bridge, "latte": latte}
SECTIONS |= {"growth": growth, "bfloat16": partial(variant, "bfloat16"), "compile": partial(variant, "compiled")}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    parser.add_argument("--arithmetic", help="trials for the probe; simulated ones without it")
    parser.add_argument("--only", default="", help="those rows of `peers` whose name holds this")
    parser.add_argument("--profile", action="store_true", help="show where our side spends its time")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__} on {DEVICE}, {torch.get_num_threads()} threads")
    for section in arguments.sections:
        torch.manual_seed(0)
        SECTIONS[section](arguments)
