"""The pictures of an explanation."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator

from eegheads.analysis.report.figures import ACCENT, Picture, canvas, panel_grid, picture, short
from eegheads.analysis.saliency import Saliency
from eegheads.signals.channels import false_sites, modern_name
from eegheads.signals.filters import BANDS
from eegheads.signals.places import standard_montage

_MOST_CLASSES, _RED = 12, "#c0392b"
_WORTH_A_ROW = 0.05  # of the largest size: a smaller difference between two groups would be drawn blank


class Row(NamedTuple):
    """A row of maps with one colour scale."""

    name: str
    values: np.ndarray
    signed: bool


def rows_of(found: Saliency, maps: np.ndarray, signed: bool) -> list[Row]:
    """A row for each group. Two opposed groups would mirror or repeat each other, so they share one."""
    if not found.opposed:
        return [Row(short(name), own, signed) for name, own in zip(found.classes[:_MOST_CLASSES], maps, strict=False)]
    first, second = map(short, found.classes)
    if signed:
        return [Row(f"{second} − {first}", (maps[1] - maps[0]) / 2, True)]
    return [Row(f"{second} and {first}", maps.mean(0), False)]


def all_maps(found: Saliency, start: float, segments: int, attention: np.ndarray | None) -> dict[str, Picture]:
    pictures = {"gradients": _gradients(found, start), "scalp": _scalp(found, start, segments)}
    pictures |= {"bands": _bands(found), "spectrograms": _spectrograms(found, start)}
    return pictures if attention is None else pictures | {"attention": _attention(found, attention)}


def _colour_bar(figure: Figure, image: ScalarMappable, panels: np.ndarray, label: str, rows: int = 1) -> None:
    bar = figure.colorbar(image, ax=panels.tolist(), label=label, aspect=18 * rows, pad=0.02)
    bar.locator = MaxNLocator(4, symmetric=image.get_clim()[0] < 0)
    bar.formatter = FormatStrFormatter("%.2g")
    bar.ax.tick_params(labelsize=7)


@picture
def _gradients(found: Saliency, start: float) -> Figure:
    names, columns = found.signal.ch_names, [rows_of(found, found.signed, True), rows_of(found, found.magnitude, False)]
    figure, grid = canvas(8.4, 0.4 + len(columns[0]) * (0.9 + 0.11 * min(max(len(names), 8), 32)), len(columns[0]), 2)
    extent = (start, start + found.signal.duration, len(names) - 0.5, -0.5)
    named = range(0, len(names), 1 + len(names) // 33)
    for panels, rows in zip(grid.T, columns, strict=True):
        most = max(float(np.abs(row.values).max()) for row in rows) or 1.0
        for axes, (name, values, signed) in zip(panels, rows, strict=True):
            scale = {"cmap": "RdBu_r" if signed else "magma", "vmin": -most * signed, "vmax": most}
            image = axes.imshow(values, aspect="auto", extent=extent, interpolation="nearest", **scale)
            axes.set_yticks(named, [short(names[index]) for index in named], fontsize=7)
            axes.set_title(name)
        panels[-1].set_xlabel("seconds")
        _colour_bar(figure, image, panels, "mean gradient" if signed else "mean size", len(rows))
    return figure


def scalp_rows(found: Saliency, segments: int) -> list[Row]:
    """The gradient's size as (whole trial and each segment, channels). Opposed groups that differ get a second row."""
    parts = (found.magnitude, *np.array_split(found.magnitude, segments, 2))
    maps = np.stack([part.mean(2) for part in parts], 1)
    differs = found.opposed and np.abs(maps[1] - maps[0]).max() > _WORTH_A_ROW * maps.max()
    return rows_of(found, maps, False) + (rows_of(found, maps, True) if differs else [])


@picture
def _scalp(found: Saliency, start: float, segments: int) -> Figure:
    edges = start + np.linspace(0, found.signal.duration, segments + 1)
    titles = ["whole trial", *(f"{a:.3g} to {b:.3g} s" for a, b in pairwise(edges))]
    return _topographies(found, scalp_rows(found, segments), titles, "size")


@picture
def _bands(found: Saliency) -> Figure:
    titles = [f"{name}, {low}–{high} Hz" for name, (low, high) in BANDS.items()]
    return _topographies(found, rows_of(found, found.bands, True), titles, "effect")


def _topographies(found: Saliency, rows: list[Row], titles: list[str], label: str) -> Figure:
    """Rows of (titles, channels) on the scalp if four channels or more have a standard place, else as bars."""
    import mne

    names = list(found.signal.ch_names)
    montage = standard_montage()
    sites = set(montage.ch_names).difference(map(modern_name, false_sites(names)))
    placed = {modern_name(name): index for index, name in enumerate(names) if modern_name(name) in sites}
    info = mne.create_info(list(placed), found.signal.sfreq, "eeg").set_montage(montage) if len(placed) >= 4 else None
    figure, grid = canvas(8.4, 1.75 * len(rows) + 0.2, len(rows), len(titles))
    for panels, (name, values, signed) in zip(grid, rows, strict=True):
        most = np.abs(values).max() or 1.0
        for axes, each, title in zip(panels, values, titles, strict=True):
            if info is None:
                axes.barh([short(channel) for channel in names], each, color=np.where(each < 0, ACCENT, _RED).tolist())
                axes.set(xlim=(-most * signed, most))
                axes.locator_params("x", nbins=2)
                axes.tick_params(labelsize=7, labelleft=axes is panels[0])
            else:
                # A low border keeps a peak at its electrode; a sparse montage would extrapolate it to the ear.
                look = {"cmap": "Reds", "vlim": (values.min(), values.max()), "border": each.min(), "contours": 0}
                look |= {"cmap": "RdBu_r", "vlim": (-most, most), "border": 0} if signed else {}
                image = mne.viz.plot_topomap(each[list(placed.values())], info, axes=axes, show=False, **look)[0]
            axes.set_title(title if len(titles) < 8 else title.replace(" to ", " to\n"), fontsize=8)
        panels[0].set_ylabel(name if len(name) < 22 else re.sub(" (−|and) ", r"\n\1 ", name, count=1))
        if info is not None:
            _colour_bar(figure, image, panels, label)
    return figure


@picture
def _spectrograms(found: Saliency, start: float) -> Figure:
    rows, shown = rows_of(found, found.spectrogram, False), found.frequencies <= 50
    figure, panels = panel_grid(len(rows))
    scale = {"cmap": "magma", "vmin": 0, "vmax": max(row.values[shown].max() for row in rows) or 1.0}
    for axes, (name, size, _) in zip(panels, rows, strict=False):
        image = axes.pcolormesh(start + found.frames, found.frequencies[shown], size[shown], rasterized=True, **scale)
        axes.set(title=name, xlabel="seconds", ylabel="Hz")
    _colour_bar(figure, image, panels, "mean size")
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
    _colour_bar(figure, image, panels, "weight")
    return figure
