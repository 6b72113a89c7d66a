"""Download each published checkpoint, check it against braindecode, and score it on BCI Competition IV 2b.

    python benchmarks/published.py --out FOLDER [NAME ...] [--device cuda] [--set KEY=VALUE]

It needs a network, the extras braindecode and moabb, and for a tolerable wait a GPU. A checkpoint that fails is
reported, the others go on, and the exit status is then 1. Run it again to resume.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import mne
import numpy as np
import torch
from braindecode import models
from huggingface_hub import hf_hub_download

from eegheads import AutoBackbone, Notice, Signal, Trials, compare
from eegheads.backbones import checkpoints
from eegheads.errors import first_line
from eegheads.training.recipes import parse_settings

# braindecode's own copies of the checkpoints that we run in our own code.
COPIES = {
    "labram-base": ("Labram", "braindecode/labram-pretrained"),
    "cbramod-base": ("CBraMod", "braindecode/cbramod-pretrained"),
    "biot-prest-16": ("BIOT", "braindecode/biot-pretrained-prest-16chs"),
    "biot-shhs-prest-18": ("BIOT", "braindecode/biot-pretrained-shhs-prest-18chs"),
    "biot-six-datasets-18": ("BIOT", "braindecode/biot-pretrained-six-datasets-18chs"),
}
SITES = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "O2",
]
TOLERANCE = 1e-4
METRICS = ("balanced_accuracy", "auc_pr", "auroc")
# Table 3 of the RHOP paper (Hu et al., ICLR 2026), in the order of METRICS.
PAPER = {("labram-base", "linear"): (0.6840, 0.7405, 0.7472), ("labram-base", "rhop"): (0.6901, 0.7485, 0.7587)}


def peer_of(name: str) -> torch.nn.Module:
    """The checkpoint as braindecode loads it. What its config leaves open is filled in with 4 s of the 10-20 sites."""
    entry = checkpoints.published()[name]
    network, repo = COPIES.get(name) or (entry["network"], entry["source"]["repo"])
    config, rate = json.loads(Path(hf_hub_download(repo, "config.json")).read_text()), entry["input"]["sfreq"]
    usual = {"n_outputs": 2, "sfreq": rate, "n_times": 4 * rate}
    if network not in ("BIOT", "Labram"):
        sites = mne.create_info(SITES[: config.get("n_chans")], rate, "eeg").set_montage("colin27_1020")["chs"]
        usual |= {"chs_info": sites, "n_chans": len(config.get("chs_info") or sites)}
    given = {key: value for key, value in usual.items() if not config.get(key)}
    filename = {} if name in COPIES else {"filename": entry["source"]["file"]}
    return getattr(models, network).from_pretrained(repo, **given, **filename).eval()


@torch.no_grad()
def difference(name: str) -> float:
    """The largest difference from braindecode's features on noise, as a share of their deviation.

    Both sides get our scaling of the input, which braindecode leaves to its user and so cannot confirm.
    """
    peer = peer_of(name)
    kind = type(peer).__name__
    names = SITES if kind in ("BIOT", "Labram") else [row["ch_name"] for row in peer.chs_info]
    ours = AutoBackbone.from_pretrained(name, Signal(names, peer.sfreq, peer.n_times))
    noise = np.random.default_rng(0).normal(0, 20, (2, len(ours.signal.ch_names), peer.n_times))
    x = torch.tensor(ours.convert(noise), dtype=torch.float32)
    found = ours(x).cls if kind == "BIOT" else ours(x).tokens
    if kind == "BIOT":
        expected = peer.encoder(x)
    elif kind == "ZUNA":  # braindecode's features are means over time
        found, expected = found.mean(2), peer(x, return_features=True)["features"]
    elif kind == "LUNA":
        peer.final_layer = torch.nn.Identity()
        expected = peer(x)
    else:
        if kind == "BENDR":  # its authors never apply this norm
            peer.contextualizer.norm = torch.nn.Identity()
        if kind == "CBraMod":
            peer.proj_out = torch.nn.Identity()
        expected = peer(x, return_features=True, **({"ch_names": names} if kind == "Labram" else {}))["features"]
    # Each network orders its tokens in its own way, which the tests of the bridge check.
    found, expected = (each.flatten(1).sort().values for each in (found, expected))
    return float((found - expected).abs().max() / expected.std())


def scores(name: str, trials: Trials, out: Path, device: str, settings: dict) -> dict[str, list[float]]:
    """The linear and the RHOP head on the frozen checkpoint, with each subject held out in turn."""
    native = {"backbone.montage": "native", "head.max_patches": 5} if name.startswith("biot") else {}
    heads, protocol = ["linear", "rhop"], {"recipe": "rhop-bcic2b-labram", "cv": "loso", "device": device}
    seed = compare(trials, name, heads, out, **protocol, **native | settings)["seeds"][0]
    runs = {head: json.loads((out / "runs" / f"{head}-seed{seed}" / "metrics.json").read_text()) for head in heads}
    return {head: [run[metric] for metric in METRICS] for head, run in runs.items()}


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    of_eeg = [name for name, entry in checkpoints.published().items() if entry["backbone"] != "chronos-bolt"]
    parser.add_argument("names", nargs="*", default=of_eeg, help="by default, all that were pretrained on EEG")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--data", default="bcic2b", help="another named set or folder; the paper's scores then go")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change the recipe")
    arguments = parser.parse_args(words)
    trials, failed = Trials.load(arguments.data, window=(0, 4)), False
    print(f"{trials}\nEach session is aligned on its own unlabelled trials, so the scores are transductive.\n")
    print(
        "| Checkpoint | From braindecode | Head | Balanced accuracy, AUC-PR, AUROC | In the paper |\n"
        + "|---" * 5
        + "|"
    )
    for name in arguments.names:
        try:
            gap = difference(name)
            check, failed = f"{gap:.0e}" + ", TOO LARGE" * (not gap < TOLERANCE), failed or not gap < TOLERANCE
        except Exception as error:  # theirs may fail in any way, and ours can be scored all the same
            check, failed = f"NOT CHECKED: {first_line(error)}", True
        try:
            found = scores(name, trials, arguments.out / name, arguments.device, parse_settings(arguments.set))
        except Exception as error:
            print(f"| {name} | {check} | | NOT SCORED: {first_line(error)} | |", flush=True)
            found, failed = {}, True
        for head, ours in found.items():
            theirs = PAPER.get((name, head), ()) if arguments.data == "bcic2b" else ()
            cells = [", ".join(f"{value:.4f}" for value in each) for each in (ours, theirs)]
            print(f"| {name} | {check} | {head} | {cells[0]} | {cells[1]} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    warnings.simplefilter("once", Notice)
    sys.exit(main())
