"""Commands that help to choose a model, and to believe it."""

from typing import Annotated, Any

from typer import Option

from eegheads.cli import arguments as a
from eegheads.cli.app import app
from eegheads.errors import EEGHeadsError
from eegheads.hub.wording import p_words


@app.command()
@a.reads_data
def compare(
    data: a.Data,
    reading: a.Reading,
    out: a.Out,
    heads: Annotated[str | None, Option(metavar="H,H,...", help="Heads to compare, from `eegheads list`.")] = None,
    backbones: Annotated[str | None, Option(metavar="B,B,...", help="Backbones to compare.")] = None,
    recipes: Annotated[str | None, Option(metavar="R,R,...", help="Recipes to compare.")] = None,
    random_weights: Annotated[
        bool, Option("--random-weights", help="Also run each pretrained backbone untrained.")
    ] = False,
    backbone: a.BackboneName = None,
    head: Annotated[str | None, Option(help="The one head of all runs; by default each recipe's own.")] = None,
    recipe: Annotated[str | None, Option(help="By default linear-probe, or scratch for random weights.")] = None,
    task: a.TaskName = None,
    align: a.Align = None,
    cv: a.CV = None,
    split: a.SplitBy = None,
    seeds: Annotated[int, Option(min=1, help="How many seeds, counting from --seed.")] = 1,
    epochs: a.Epochs = None,
    seed: a.Seed = None,
    settings: a.Settings = None,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Score heads, backbones or recipes on the same folds, and test their differences. Run it again to resume."""
    from eegheads.analysis import compare as comparison
    from eegheads.data.trials import Trials
    from eegheads.training.recipes import Recipe

    if head and heads:
        raise EEGHeadsError("--head and --heads both choose the head. Give one of them.")
    a.claim(out, overwrite or (out / comparison.MARKER).is_file())
    changes = a.with_flags(settings, head=head, align=align, epochs=epochs, seed=seed)
    first = changes.pop("seed", 0)
    protocol: dict[str, Any] = {"cv": a.parse_cv(cv), "split": split or "subject", "seeds": range(first, first + seeds)}
    for kind, text in {"heads": heads, "backbones": backbones, "recipes": recipes}.items():
        protocol[kind] = text and [name.strip() for name in text.split(",")]
    cut = {key: value for key, value in changes.items() if key.removeprefix("data.") in ("window", "events")}
    plans = [Recipe.load(name, cut) for name in protocol["recipes"] or [recipe or "scratch"]]
    trials = Trials.load(data, **a.cut_as_in(plans, reading))
    print(trials)
    protocol |= {"recipe": recipe, "random_weights": random_weights, "task": task, "device": device}
    result = comparison.compare(trials, backbone, out=out, **protocol, **changes)
    width = 2 + max(map(len, result["methods"]))
    print(f"\n{result['protocol']}\n\n{'':<{width}}{'mean':>7}{'95% interval':>17}{'parameters':>12}{'seconds':>9}")
    for name, row in result["methods"].items():
        interval = "{:.3f} to {:.3f}".format(*row["interval"]) if row["interval"] else "-"
        note = "  transductive" if row["transductive"] else ""
        print(
            f"{name:<{width}}{row[result['metric']]:>7.3f}{interval:>17}"
            f"{row['parameters']:>12,}{row['seconds']:>9.1f}{note}"
        )
    print()
    for test in result["tests"]:
        p_values = f"Wilcoxon {p_words(test['wilcoxon_p'])}, permutation {p_words(test['permutation_p'])}"
        p_values += f", t-max {p_words(test['tmax_p'])}"
        print(f"{test['verdict']} ({test['difference']:+.3f}; {p_values}, corrected)")
    print(f"\nThe report is {out / 'report.html'}")


@app.command()
@a.reads_data
def explain(
    model: a.Model,
    data: a.Data,
    reading: a.Reading,
    out: a.Out,
    subject: a.Subject = None,
    segments: Annotated[int, Option(min=1, max=12, help="Scalp maps for this many stretches of the trial.")] = 4,
    device: a.Device = "auto",
    overwrite: a.Overwrite = False,
) -> None:
    """Show which channels, times and frequencies a model's answers depend on."""
    a.require_free(out, overwrite)
    from eegheads.analysis import explanation

    classifier, trials = a.model_and_trials(model, data, reading, subject, device)
    a.notice_strangers(classifier, trials)
    summary = explanation.explain(classifier, trials, out, segments, device)
    for name, peaks in summary["classes"].items():
        print(f"{name}: most at {peaks['peak_channel']}, {peaks['peak_time']:.2f} s, {peaks['peak_frequency']:.3g} Hz")
        bands = ", ".join(f"{band} {share:.0%}" for band, share in peaks["band_shares"].items())
        print(f"  bands: {bands}; electrodes: {', '.join(list(peaks['channel_shares'])[:5])}")
    if tree := summary["hyperbolicity"]:
        print(f"Relative δ-hyperbolicity {tree['relative_delta']:.3f}; shuffled control {tree['shuffled_control']:.3f}")
    for name, stage in summary["layers"].items():
        print(f"  {name}: {stage['relative_delta']:.3f} against {stage['shuffled_control']:.3f}")
    for name, found in (summary["gaussianity"] or {}).items():
        if found:
            print(
                f"Gaussian {name.replace('_', ' ')}: {found['share_normal']:.0%} of projections pass, where 95% would"
            )
    print(f"The report is {out / 'explanation.html'}")
