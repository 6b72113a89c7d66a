"""Everything that `eegheads explain` writes."""

import io
import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from eegheads.analysis import hyperbolicity, maps
from eegheads.analysis.report import methods
from eegheads.analysis.report import tables as report_tables
from eegheads.analysis.report.page import Page
from eegheads.analysis.saliency import Saliency, saliency
from eegheads.analysis.shapes import shapes_of
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, notice
from eegheads.evaluation.provenance import call, provenance
from eegheads.evaluation.study import data_facts, model_facts
from eegheads.layers.modes import evaluating
from eegheads.models.base import Model
from eegheads.models.network import Network
from eegheads.signals.filters import BANDS
from eegheads.utils.devices import Device, placed
from eegheads.utils.files import together, write_bytes

_MOST_TRIALS = 1000
_NAMES = ("backbone", "checkpoint", "head")


def explain(
    model: Model, trials: Trials, out: str | Path | None = None, segments: int = 4, device: Device = None
) -> dict[str, Any]:
    """Find the channels, times and frequencies that a model's answers depend on, and the shape of its features.

    Args:
        model: A trained model of any task, single or a blend.
        trials: Trials with the model's channels. They are grouped by their labels, or where they lack the model's
            labels by its predictions. Of more than 1,000, an even sample is used.
        out: A folder for explanation.html, explanation.json, the pictures, and the maps as arrays in saliency.npz.
            Without it, nothing is written.
        segments: The number of equal stretches of the trial that each get a scalp map.
        device: "cpu", "cuda", "cuda:N" or "mps". By default, the model's own accelerator or else the machine's. The
            model goes back to where it was.

    Returns:
        The content of explanation.json. `classes` has each group's `peak_channel`, `peak_time` in seconds from the
        event, `peak_frequency` in hertz, `band_shares` and `channel_shares`. `hyperbolicity` has the relative δ of the
        embedding, from 0 for a tree to 1, and `layers` that of the input and each stage. `gaussianity` says how
        Gaussian the tokens are, and is None for a blend.
    """
    with suppress(EEGHeadsError):  # labels that are not the model's are no use here, missing or not
        trials = model.task.labelled(trials)
    if len(trials) > _MOST_TRIALS:
        notice(f"Explaining an even sample of {_MOST_TRIALS} of the {len(trials)} trials.")
        trials = trials[np.linspace(0, len(trials) - 1, _MOST_TRIALS).astype(int)]
    with placed(model, device or "auto"):
        try:
            targets, labelled = model.task.targets(trials), True
        except EEGHeadsError:
            targets, labelled = model.task.believed(model.estimate(trials)), False
        found, attention = saliency(model, trials, targets), _attention(model, trials, targets)
        vectors, shapes = model.embed(trials), shapes_of(model, trials)
    start = _start(trials)
    summary: dict[str, Any] = {
        "grouped_by": "label" if labelled else "prediction",
        "trials": len(trials),
        "classes": {str(name): _peaks(found, index, start) for index, name in enumerate(found.classes)},
        "hyperbolicity": hyperbolicity.with_control(vectors, trials.domains),
        **shapes,
        "study": {
            "data": data_facts(trials) | {"filters": data_facts(model.filtered(trials))["filters"]},
            "members": [{key: facts[key] for key in _NAMES} for facts in map(model_facts, model.members)],
        },
    }
    if out is not None:
        arrays = {
            key: getattr(found, key) for key in ("signed", "magnitude", "spectrogram", "frequencies", "frames", "bands")
        }
        arrays |= {"classes": np.array(found.classes), "ch_names": np.array(found.signal.ch_names)}
        arrays["band_names"] = np.array(list(BANDS))
        arrays["times"] = start + np.arange(found.signal.n_times) / found.signal.sfreq
        np.savez(archive := io.BytesIO(), **(arrays if attention is None else arrays | {"attention": attention}))
        pictures = maps.all_maps(found, start, min(max(1, segments), found.signal.n_times), attention)
        files = {"saliency.npz": archive.getvalue(), "explanation.json": json.dumps(summary, indent=2).encode()}
        files |= {f"{name}.png": picture for name, picture in pictures.items()}
        made = provenance(call("explain", "model", "trials", out=out, segments=segments))
        tables = report_tables.of_explanation(summary, trials.account, made)
        text, facts = methods.of_explanation(summary, found.opposed, made), {"summary": summary, "found": found}
        with together(out):
            for name, content in files.items():
                write_bytes(Path(out, name).expanduser(), content)
            Page("explanation", tables, text, pictures, facts).write(Path(out, "explanation.html").expanduser())
    return summary


def _start(trials: Trials) -> float:
    """The time of a trial's first sample from its event."""
    start = float(trials.ends[0] - trials.onsets[0]) - trials.signal.duration
    return round(start, 3) if math.isfinite(start) else 0.0


def _peaks(found: Saliency, index: int, start: float) -> dict[str, Any]:
    signal, magnitude = found.signal, found.magnitude[index]
    # Zeros beyond the ends: a mirror would count the first and last samples twice.
    smooth = uniform_filter1d(magnitude, max(1, round(0.1 * signal.sfreq)), axis=-1, mode="constant")
    channel, sample = np.unravel_index(smooth.argmax(), smooth.shape)
    # A band that hardly varies moves no answer, however steeply the model would respond to it.
    bands = (np.abs(found.bands[index]) * found.band_spread).sum(1)
    shares = magnitude.sum(1) / (magnitude.sum() or 1.0)
    return {
        "peak_channel": signal.ch_names[channel],
        "peak_time": round(start + int(sample) / signal.sfreq, 3),
        "peak_frequency": float(found.frequencies[found.spectrogram[index].sum(1).argmax()]),
        "band_shares": dict(zip(BANDS, (bands / (bands.sum() or 1.0)).tolist(), strict=True)),
        "channel_shares": {signal.ch_names[i]: float(shares[i]) for i in np.argsort(-shares)},
    }


def _attention(model: Model, trials: Trials, targets: np.ndarray) -> np.ndarray | None:
    """(classes, queries, keys), for a head that attends."""
    if not isinstance(model, Network) or (attend := getattr(model.head, "attention", None)) is None:
        return None
    parts = []
    with model.visiting(trials := model.filtered(trials)), evaluating(model):
        for batch in model.prepare(trials).batches(model.backbone.scale):
            with model.personalised(batch["subjects"], len(batch["x"])):
                weights = attend(model.features(**batch))
            parts.append(weights.mean(1) if weights.ndim == 4 else weights)
    every = torch.cat(parts).float().cpu().numpy()
    return np.stack([every[mask].mean(0) for _, mask, _ in model.task.groups(targets)])
