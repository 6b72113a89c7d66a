"""The pictures of an explanation."""

import warnings
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from eegheads.analysis.figures import canvas, panel_grid, picture, short
from eegheads.analysis.saliency import Saliency
from eegheads.signals.channels import false_sites, modern_name
from eegheads.signals.filters import BANDS

_MOST_CLASSES = 12


def all_maps(found: Saliency, start: float, segments: int, attention: np.ndarray | None) -> dict[str, bytes]:
    pictures = {"gradients": _gradients(found, start), "scalp": _scalp(found, start, segments)}
    pictures |= {"bands": _bands(found), "spectrograms": _spectrograms(found, start)}
    return pictures if attention is None else pictures | {"attention": _attention(found, attention)}


@picture
def _gradients(found: Saliency, start: float) -> Figure:
    names, classes = found.signal.ch_names, found.classes[:_MOST_CLASSES]
    figure, grid = canvas(8.4, len(classes) * (0.9 + 0.11 * min(max(len(names), 8), 32)), len(classes), 2)
    extent, named = (
        (start, start + found.signal.duration, len(names) - 0.5, -0.5),
        range(0, len(names), 1 + len(names) // 33),
    )
    for column, (maps, title, colours) in enumerate(
        ((found.signed, "mean", "RdBu_r"), (found.magnitude, "mean size", "magma"))
    ):
        most = float(np.abs(maps).max()) or 1.0
        for axes, values, name in zip(grid[:, column], maps, classes, strict=False):
            axes.imshow(
                values,
                colours,
                vmin=most * (column - 1),
                vmax=most,
                aspect="auto",
                extent=extent,
                interpolation="nearest",
            )
            axes.set_yticks(named, [short(names[index]) for index in named], fontsize=7)
            axes.set_title(f"{short(name)}: {title}")
        grid[-1, column].set_xlabel("seconds")
    return figure


@picture
def _scalp(found: Saliency, start: float, segments: int) -> Figure:
    edges = start + np.linspace(0, found.signal.duration, segments + 1)
    titles = ["whole trial", *(f"{a:.3g} to {b:.3g} s" for a, b in pairwise(edges))]
    maps = [[part.mean(1) for part in (each, *np.array_split(each, segments, 1))] for each in found.magnitude]
    return _topographies(found, np.array(maps), titles)


@picture
def _bands(found: Saliency) -> Figure:
    return _topographies(
        found, found.bands, [f"{name}, {low}-{high} Hz" for name, (low, high) in BANDS.items()], signed=True
    )


def _topographies(found: Saliency, maps: np.ndarray, titles: list[str], signed: bool = False) -> Figure:
    """`maps` (classes, titles, channels) on the scalp if four channels or more have a standard place, else as bars."""
    import mne

    names, classes = list(found.signal.ch_names), found.classes[:_MOST_CLASSES]
    with warnings.catch_warnings(action="ignore"):
        kind = next(name for name in ("colin27_1005", "standard_1005") if name in mne.channels.get_builtin_montages())
        montage = mne.channels.make_standard_montage(kind)
    sites = set(montage.ch_names).difference(map(modern_name, false_sites(names)))
    placed = {modern_name(name): index for index, name in enumerate(names) if modern_name(name) in sites}
    info = mne.create_info(list(placed), found.signal.sfreq, "eeg").set_montage(montage) if len(placed) >= 4 else None
    figure, grid = canvas(8.4, 1.75 * len(classes) + 0.2, len(classes), len(titles))
    for row, values, name in zip(grid, maps, classes, strict=False):
        most = np.abs(values).max() or 1.0
        for axes, each, title in zip(row, values, titles, strict=True):
            if info is None:
                axes.barh([short(channel) for channel in names], each)
                axes.set(xlim=(-most * signed, most), xticks=[])
            else:
                # A low border keeps a peak at its electrode; a sparse montage would extrapolate it to the ear.
                look = {"cmap": "Reds", "vlim": (values.min(), values.max()), "border": each.min(), "contours": 0}
                look |= {"cmap": "RdBu_r", "vlim": (-most, most), "border": 0} if signed else {}
                mne.viz.plot_topomap(each[list(placed.values())], info, axes=axes, show=False, **look)
            axes.set_title(title, fontsize=8)
        row[0].set_ylabel(short(name))
    return figure


@picture
def _spectrograms(found: Saliency, start: float) -> Figure:
    (figure, panels), shown = panel_grid(len(found.classes)), found.frequencies <= 50
    for axes, size, name in zip(panels, found.spectrogram, found.classes, strict=False):
        axes.pcolormesh(start + found.frames, found.frequencies[shown], size[shown], cmap="magma")
        axes.set(title=short(name), xlabel="seconds", ylabel="Hz")
    return figure


@picture
def _attention(found: Saliency, attention: np.ndarray) -> Figure:
    figure, panels = panel_grid(len(found.classes))
    for axes, weights, name in zip(panels, attention, found.classes, strict=False):
        image = axes.imshow(
            weights, "viridis", vmin=attention.min(), vmax=attention.max(), aspect="auto", interpolation="nearest"
        )
        axes.set(title=short(name), xlabel="attended to", ylabel="query")
        axes.locator_params(integer=True)
    figure.colorbar(image, ax=panels.tolist())
    return figure
