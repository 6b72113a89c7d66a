"""The pictures in a report. No window is opened, and the user's own matplotlib settings are left alone."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from sklearn.metrics import confusion_matrix

from eegheads.hub.wording import spelled
from eegheads.tasks.subjects import balancing_weights

P = ParamSpec("P")
INK, ACCENT = "#555555", "#1f6fb2"
# A label such as "$5" is the user's text, not a formula.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.fonttype": "none",  # text stays text, so that a drawing program can edit it
    "svg.hashsalt": "eegheads",
}
#: More dots than this go into an SVG as an image.
MOST_DOTS = 5000


class Picture(bytes):
    """A PNG that carries the same figure as SVG."""

    svg: str


def picture(draw: Callable[P, Figure]) -> Callable[P, Picture]:
    @functools.wraps(draw)
    def drawn(*arguments: P.args, **keywords: P.kwargs) -> Picture:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks
            figure = draw(*arguments, **keywords)
            figure.savefig(png := io.BytesIO(), format="png", dpi=130)
            figure.set_layout_engine(None)  # laying it out again would take as long as drawing it
            figure.savefig(svg := io.StringIO(), format="svg", dpi=200, metadata={"Date": None})
        found = Picture(png.getvalue())
        found.svg = svg.getvalue()
        return found

    return drawn


def inline(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def canvas(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, np.ndarray]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def panel_grid(count: int) -> tuple[Figure, np.ndarray]:
    """Panels in rows of four, and no more than twelve."""
    columns = min(count, 4)
    rows = -(-min(count, 12) // columns)
    figure, panels = canvas(8.4, (2.7 if count > 2 else 3.4) * rows, rows, columns)
    for unused in panels.ravel()[count:]:
        unused.set_axis_off()
    return figure, panels.ravel()


def short(name: object, most: int = 20) -> str:
    return text if len(text := str(name)) <= most else text[: most - 1] + "…"


@picture
def subject_scores(
    scores: dict[str, float], chance: float, overall: float | None = None, metric: str = "balanced_accuracy"
) -> Figure:
    figure, ((axes,),) = canvas(8.4, 2.6)
    axes.bar(range(len(scores)), list(scores.values()), color=ACCENT)
    axes.axhline(chance, color=INK, linestyle="--", label="chance")
    axes.axhline(np.mean(list(scores.values())) if overall is None else overall, color="black", label="everyone")
    named = range(0, len(scores), 1 + len(scores) // 50)
    axes.set_xticks(named, [short(list(scores)[index]) for index in named], rotation=90 if len(scores) > 8 else 0)
    margin = max(0.6, (8 - len(scores)) / 2)  # so that a few bars do not fill the page
    axes.set(xlim=(-margin, len(scores) - 1 + margin), ylabel=spelled(metric))
    axes.set_ylim(0, 1 if max(chance, *scores.values()) <= 1 else None)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


@picture
def confusion(
    targets: np.ndarray, choices: np.ndarray, classes: Sequence[Any], subjects: np.ndarray | None = None
) -> Figure:
    figure, ((axes,),) = canvas(4.1, 3.4)
    counts = confusion_matrix(targets, choices, labels=range(len(classes)))
    weights = balancing_weights(targets, subjects)  # so that the mean of the diagonal is the balanced accuracy
    shares = confusion_matrix(targets, choices, labels=range(len(classes)), sample_weight=weights, normalize="true")
    figure.colorbar(axes.imshow(shares, cmap="Blues", vmin=0, vmax=1), label="share of the true class", shrink=0.8)
    for (row, column), count in np.ndenumerate(counts) if len(classes) <= 10 else ():
        axes.text(column, row, count, ha="center", va="center", color="white" if shares[row, column] > 0.6 else "black")
    crowded = len(classes) * max(len(short(name)) for name in classes) > 24
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(range(len(classes)), map(short, classes), **slant)
    axes.set_yticks(range(len(classes)), map(short, classes))
    axes.set(xlabel="predicted", ylabel="true")
    return figure


@picture
def calibration(targets: np.ndarray, probabilities: np.ndarray, subjects: np.ndarray | None = None) -> Figure:
    figure, ((axes,),) = canvas(4.1, 3.4)
    confidence, right = probabilities.max(1), probabilities.argmax(1) == targets
    weights = balancing_weights(targets, subjects)
    bins = np.array_split(confidence.argsort(), min(10, max(1, len(targets) // 20)))
    points = np.array([[np.average(values[b], weights=weights[b]) for values in (confidence, right)] for b in bins])
    axes.plot([0, 1], [0, 1], color=INK, linestyle="--")
    axes.plot(*points.T, "o-", color=ACCENT)
    axes.set(xlabel="probability given to the answer", ylabel="share of right answers", xlim=(0, 1.02), ylim=(0, 1.02))
    return figure


@picture
def learning_curves(folds: list[dict[str, Any]], metric: str = "balanced_accuracy") -> Figure:
    validated = "loss" in folds[0]["history"][0]
    figure, (axes,) = canvas(8.4, 2.8, 1, 1 + validated)
    for number, fold in enumerate(folds):
        curve = {key: [row.get(key) for row in fold["history"]] for key in fold["history"][0]}
        colour, best = f"C{number % 10}", fold["best_epoch"]
        axes[0].plot(
            curve["epoch"], curve["train_loss"], color=colour, linestyle=":", label=None if number else "training"
        )
        if "loss" in curve and validated:
            axes[0].plot(curve["epoch"], curve["loss"], color=colour, label=None if number else "validation")
            axes[1].plot(curve["epoch"], curve[metric], color=colour)
            axes[1].plot(best, curve[metric][best - 1], "o", color=colour)
            axes[1].set(xlabel="epoch", ylabel=f"validation {spelled(metric)}")
    axes[0].set(xlabel="epoch", ylabel="loss")
    axes[0].legend(frameon=False)
    for each in axes:
        each.locator_params("x", integer=True)
    return figure


@picture
def shots(scores: dict[str, float], details: dict[str, Any], metric: str) -> Figure:
    figure, ((axes,),) = canvas(8.4, 3.0)
    counts = list(map(int, scores))
    if None not in details["interval"].values():
        axes.fill_between(
            counts, *np.transpose(list(details["interval"].values())), color=ACCENT, alpha=0.2, linewidth=0
        )
    axes.plot(counts, list(scores.values()), "o-", color=ACCENT, label="shared model, calibrated")
    axes.plot(counts, list(details["alone"].values()), "s--", color=INK, label="those trials alone")
    axes.set(xlabel="shots", ylabel=spelled(metric), xticks=counts)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


@picture
def controls(metrics: dict[str, Any], metric: str) -> Figure:
    """Each control with the paired interval of its distance from the model's score."""
    rows, score = {k: v for k, v in metrics["control_details"].items() if "difference" in v}, metrics[metric]
    figure, ((axes,),) = canvas(8.4, 1.4 + 0.45 * len(rows))
    axes.plot(metrics["interval"][metric] or [score] * 2, [0, 0], score, 0, "o", color="black")
    for row, (name, own) in enumerate(rows.items(), start=1):
        value = metrics["controls"][name]
        ends = np.add(own["difference_interval"] or [own["difference"]] * 2, value - own["difference"])
        axes.plot(ends, [row, row], value, row, "o", color=ACCENT)
    axes.axvline(metrics["chance"], color=INK, linestyle="--")
    axes.axvline(score, color=INK, linestyle=":")
    axes.set_yticks(range(len(rows) + 1), ["the whole model", *map(spelled, rows)])
    axes.set(xlabel=spelled(metric), ylim=(len(rows) + 0.5, -0.5))
    return figure


def _scatter(axes: Axes, points: np.ndarray, names: np.ndarray, title: str) -> None:
    groups = np.unique(names)
    colours = matplotlib.colormaps["tab10" if len(groups) <= 10 else "tab20"]
    parts = (points[names == name].T for name in groups)
    marks = [axes.scatter(x, y, s=9, alpha=0.8, color=colours(i % colours.N)) for i, (x, y) in enumerate(parts)]
    if len(groups) <= 12:
        axes.legend(marks, map(short, groups), frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0)
    axes.set(title=title, xticks=[], yticks=[])


@picture
def embedding(points: np.ndarray, labels: np.ndarray, subjects: np.ndarray, disc: bool) -> Figure:
    figure, (panels,) = canvas(8.4, 3.4, 1, 2)
    for axes, names, title in zip(panels, (labels, subjects), ("by label", "by subject"), strict=True):
        _scatter(axes, points, np.asarray(names), title)
        if disc:
            axes.add_patch(Circle((0, 0), 1, fill=False, color=INK))
            axes.set(xlim=(-1.03, 1.03), ylim=(-1.03, 1.03), aspect=1)
            axes.set_axis_off()
    return figure


@picture
def ranking(methods: dict[str, Any], metric: str) -> Figure:
    rows = {name: method for name, method in methods.items() if name != "chance"}
    figure, ((axes,),) = canvas(8.4, 1 + 0.45 * len(rows))
    for row, method in enumerate(rows.values()):
        scores = list(method["per_subject"].values())
        axes.scatter(scores, row + np.linspace(-0.2, 0.2, len(scores)), s=8, color=ACCENT, alpha=0.45)
        axes.plot(method["interval"] or [method[metric]] * 2, [row, row], color="black")
        axes.plot(method[metric], row, "o", color="black")
    axes.axvline(methods["chance"][metric], color=INK, linestyle="--")
    axes.set_yticks(range(len(rows)), [short(name, 44) for name in rows])
    axes.set(xlabel=spelled(metric), ylim=(len(rows) - 0.5, -0.5))
    return figure


def comparison(result: dict[str, Any]) -> str:
    return inline(ranking(result["methods"], result["metric"]))
