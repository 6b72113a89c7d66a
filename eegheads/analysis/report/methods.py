"""The methods section of each report. Every sentence follows from what the run recorded."""

from itertools import filterfalse
from typing import Any

from eegheads.analysis.report.methods_model import model_sentences
from eegheads.analysis.report.prose import Methods, quoted
from eegheads.data.identity import BY_PEOPLE
from eegheads.data.splits import left_out
from eegheads.hub.wording import counted, filters_in_words, is_filter, joined
from eegheads.tasks.base import TASKS

Facts = dict[str, Any]
_CONTROLS = {
    "usual_answer": "As a control without EEG, each person was given their usual label in the training data.",
    "without_backbone": "To show what the given backbone added, the other candidates were also blended without it.",
    "without_eyes": "As a control for eye movements, the model was trained and scored again on the same folds, with "
    "all activity below 8 Hz projected out and any electrodes of the rows Fp, AF and F set to zero.",
    "before_the_cue": "As a control for labels that follow time, the model was trained and scored again on the same "
    "folds, on the signal before each cue.",
}
_ONE_ANSWER = "As each person had one label, the model's estimates for their trials were averaged into one answer."


def of_fit(metrics: Facts, provenance: Facts) -> Methods:
    methods, study = Methods(), metrics.get("study") or {}
    if study:
        data = study["data"]
        methods.add(_data(data), _dropped(metrics), _task(metrics, data), filtering(data), _rejected(metrics))
    if not metrics["settings"].get("evaluated"):
        methods.add(*model_sentences(metrics, methods))
    scoring = _scoring(metrics, methods) if metrics["per_subject"] else []
    methods.add(_held_out(metrics), *use_of_test_data(metrics), *scoring, *_events(metrics), _software(provenance))
    return methods


def _events(metrics: Facts) -> list[str]:
    sentences = []
    if any("event_validation" in fold for fold in metrics["folds"]):
        sentences.append(
            "Where background abounded, training used a random sample of it. The threshold, least duration and merging "
            "of events were chosen for their F1 on validation recordings within the training groups."
        )
    if "events" in metrics:
        sentences.append(
            "Events were scored by the rules of SzCORE, with a tolerance of 30 s before and 60 s after each, after "
            "merging those less than 90 s apart and splitting those of over 300 s."
        )
    return sentences


def of_comparison(result: Facts, runs: dict[str, Facts], provenance: Facts) -> Methods:
    """`runs` has, for each method, the `sentences` that describe it and the parts that those have `cited`."""
    methods, data = Methods(cited=[key for run in runs.values() for key in run["cited"]]), result["study"]["data"]
    methods.add(_data(data), _dropped(result), _task(result, data))
    each = {name: run["sentences"] for name, run in runs.items()}
    shared = [text for text in next(iter(each.values()), []) if all(text in others for others in each.values())]
    own = {name: " ".join(text for text in sentences if text not in shared) for name, sentences in each.items()}
    if shared:
        methods.add(f"The following held for the method{'s' * (len(each) > 1)} {quoted(each)}.", *shared)
    for name in filter(own.get, own):
        methods.add(f"Method “{name}”: {own[name]}")
    words = TASKS[result["task"]].words
    seeds = f" and with the same {len(result['seeds'])} seeds, over which scores were averaged"
    methods.add(
        f"The baseline was {words.linear_model} in the tangent space of each trial's shrunk covariance matrix at "
        f"8–30 Hz{methods.cite('tangent-space', also='computed with pyRiemann')}.",
        _cross_validation(result["settings"]),
        f"All methods were run on the same folds{seeds * (len(result['seeds']) > 1)}.",
        _ONE_ANSWER * result["one_label_each"],
        words.score,
        "Each mean has a 95% Student interval over subjects.",
        "Every pair of methods, with chance counted as one, was compared over subjects by a two-sided Wilcoxon "
        "signed-rank test and a sign-flip permutation test; where subjects differed in the classes or targets that "
        "they had, the permutation test stood for both.",
        words.floor,
        f"The p-values were corrected for the {len(result['tests'])} pairs by Holm's method{methods.cite('holm')}, and "
        "a difference was accepted only if both were below 0.05.",
        _software(provenance),
    )
    return methods


def of_explanation(summary: Facts, opposed: bool, provenance: Facts) -> Methods:
    methods, members = Methods(), summary["study"]["members"]
    backbones = dict.fromkeys(each["backbone"] + methods.cite(each["backbone"], each["checkpoint"]) for each in members)
    heads = dict.fromkeys(each["head"] + methods.cite(each["head"]) for each in members)
    parts = [f"the {kind}{'s' * (len(n) > 1)} {joined(n)}" for kind, n in (("backbone", backbones), ("head", heads))]
    groups = "their labels" if summary["grouped_by"] == "label" else "the model's predictions"
    blend = f"a blend of {len(members)} members, " * (len(members) > 1)
    methods.add(_data(summary["study"]["data"]), f"The model was {blend}made of {' with '.join(parts)}.")
    methods.add(
        f"The trials were grouped by {groups} into {quoted(summary['classes'])}.",
        "For each trial, the gradient of the model's output for its group was taken with respect to the filtered "
        "signal, and weighted at each frequency by the channel's mean amplitude there.",
        "The gradient and its absolute value were averaged over the trials of each group.",
        "The effect of a frequency band at an electrode was the product of the unweighted gradient with that band of "
        "the signal, summed over time. For a band's share, its effects were weighted by the standard deviation of its "
        "log amplitude over trials.",
        "As the two groups pull one output in opposite directions, signed maps show half their difference, and maps "
        "of size their mean." * opposed,
    )
    methods.add(
        f"Gromov's δ-hyperbolicity{methods.cite('hyperbolicity')} was computed from the Euclidean distances between "
        "the trials of each session, divided by half their diameter, and compared with that of the same vectors "
        "after each feature had been shuffled over the trials."
        if summary["hyperbolicity"]
        else "",
        f"Following RHOP{methods.cite('rhop')}, the normality of the tokens was tested by the Shapiro–Wilk test on "
        "random one-dimensional projections."
        if any((summary["gaussianity"] or {}).values())
        else "",
        _software(provenance),
    )
    return methods


def _data(data: Facts) -> str:
    sessions = f" in {data['sessions']:,} sessions" * (data["sessions"] > data["subjects"])
    window = f"lasted {data['seconds']:g} s"
    if data["fixed_windows"]:
        window = f"was a fixed window of {data['seconds']:g} s from a longer recording"
    elif data["window"]:
        window = "ran from {:g} to {:g} s relative to its event".format(*data["window"])
    if "stride" in data:
        window = f"was a window of {data['seconds']:g} s, and one started every {data['stride']:g} s"
    if "background" in data:
        window += f"; it was “{data['background']}” unless an event covered half of it or had its middle in it"
    return (
        f"The data were {counted(data['trials'], 'trial')} of EEG from {counted(data['subjects'], 'person')}{sessions},"
        f" with {counted(len(data['channels']), 'channel')} at {data['sfreq']:g} Hz. Each trial {window}."
    )


def _dropped(metrics: Facts) -> str:
    dropped = [f"{count:,} ({reason})" for reason, count in metrics["account"].get("dropped_trials", {}).items()]
    return f"Further trials were dropped while the recordings were read: {joined(dropped)}." if dropped else ""


def _rejected(metrics: Facts) -> str:
    if not (limit := metrics["settings"]["data"].get("reject")):
        return ""
    words = "three robust deviations above the median of its logarithm" if limit == "auto" else f"{limit:g} µV"
    return f"Training trials whose peak-to-peak amplitude exceeded {words} were left out; held-out trials were not."


def _task(metrics: Facts, data: Facts) -> str:
    noun, sizes = (
        ("person", data["subjects_by_class"]) if "subjects_by_class" in data else ("trial", data.get("trials_by_class"))
    )
    classes = (f"“{label}” ({counted(size, noun)})" for label, size in (sizes or {}).items())
    aim = TASKS[metrics["task"]].words.aim
    if "{classes}" in aim and not sizes:
        return ""
    return f"The task was to {aim.format(labels=quoted(metrics['labels']), classes=sizes and joined(classes))}."


def filtering(data: Facts) -> str:
    filters = filters_in_words(filter(is_filter, data["filters"]), data["sfreq"])
    others = filters_in_words(filterfalse(is_filter, data["filters"]), data["sfreq"])
    kinds = [
        f"a {each} filter ({'IIR, Q = 30' if 'notch' in each else 'fourth-order Butterworth'})" for each in filters
    ]
    where = "The recordings were filtered before they were cut" if data["continuous"] else "Each trial was filtered"
    sentences = [f"{where}, forwards and backwards, with {joined(kinds)}."] * bool(filters)
    return " ".join(sentences + [f"Each trial went through {', and then '.join(others)}."] * bool(others))


def _cross_validation(settings: Facts) -> str:
    split, folds = settings["split"], settings["folds"]
    groups = {
        "dataset": "data sets",
        "subject": "subjects",
        "block": "five consecutive blocks of each subject's trials",
    }.get(split, f"each subject's {split}s")
    if settings["cv"] is None:
        scheme = f"on a single split by {groups}, which held out every fourth {split}"
    elif size := left_out(settings["cv"]):
        scheme = f"in {folds} folds over {groups}, each holding out {size} drawn at random, with no trial scored twice"
    elif settings["cv"] == "loso":
        scheme = f"by leave-one-out cross-validation over {groups}"
    else:
        scheme = f"by {folds}-fold cross-validation over {groups}"
    people = "No person was in both the training and the test data of a fold."
    if settings["within_subject"]:
        people = "Each person had a model of their own, trained on their data alone."
    elif split not in BY_PEOPLE:
        people = "The same people were therefore in the training and the test data."
    return f"Performance was measured {scheme}. {people}"


def _held_out(metrics: Facts) -> str:
    settings, test = metrics["settings"], (metrics.get("study") or {}).get("test")
    if not metrics["per_subject"]:
        return "The model was trained on all the data, and was not scored."
    if settings.get("evaluated"):
        return f"A model from the recipe {metrics['recipe']} was scored on these data with no further training."
    if settings["separate_test"]:
        sizes = known = ""
        if test:
            sizes = f" of {counted(test['trials'], 'trial')} from {counted(test['subjects'], 'person')}"
            known = f", {test['known_subjects'] or 'none'} of whom also had training trials"
        own = " Each person had a model of their own, trained on their data alone." * settings["within_subject"]
        return f"Performance was measured on a separate test set{sizes}{known}.{own}"
    done = sorted({record["fold"] for record in metrics["folds"]})
    return (
        _cross_validation(settings)
        + f" Only fold {joined(done)}, counted from 0, was run." * (len(done) < settings["folds"])
        + " The final model was then trained on all the data." * bool(settings.get("refit"))
    )


def use_of_test_data(metrics: Facts) -> list[str]:
    """Whatever the model knew of the held-out trials."""
    if not metrics["per_subject"]:
        return []
    trials = {"offline": "all of its unlabelled trials", "online": "the unlabelled trials before the one predicted"}
    found = []
    if metrics["adaptation"] != "none":
        found.append(
            f"The statistics of each held-out session were taken from {trials[metrics['adaptation']]}, so the "
            "evaluation was transductive."
        )
    if any(record["seen_by_backbone"] for record in metrics["folds"]):
        found.append("The backbone had been trained on held-out subjects before, so the evaluation was transductive.")
    if metrics["uses_rest"]:
        same = any(record.get("rest_from_test") for record in metrics["folds"])
        source = ", taken from the same recordings as their test trials, which is transductive" * same
        found.append(f"The model was given resting EEG of the held-out subjects{source}.")
    found = found or ["No held-out trial, labelled or not, was used to fit or adapt the model."]
    return found + [
        f"Each window's estimates were averaged with those of up to {counted(each['facts']['windows'], 'window')} "
        "on each side within the same unbroken stretch, with weights that were learned on held-out training groups."
        for each in metrics.get("caveats", ())
        if each["kind"] == "context"
    ]


def _scoring(metrics: Facts, methods: Methods) -> list[str]:
    task, people = TASKS[metrics.get("task", "classification")], "subject_level" in metrics
    found, classes = [_ONE_ANSWER * people, task.words.score], not task.independent
    if "per_seed" in metrics:
        found.append(f"Scores were averaged over {len(metrics['per_seed'])} seeds.")
    if people:
        found.append(
            f"The 95% intervals came from 2,000 bootstrap samples of the people{' within each class' * classes}, "
            f"widened for the size of the sample, and the one-sided p-value from {task.words.test}."
        )
    elif any(metrics.get("interval", {}).values()):
        found.append("Its 95% interval was Student's, with subjects as the independent units.")
    if confounds := metrics.get("confounds"):
        how = "by cross-validation" if metrics["settings"].get("evaluated") else "on the same folds"
        found.append(
            f"A linear model of {joined(confounds['columns'])} alone was scored {how}. Whether the EEG "
            f"added to it was tested by the generalised covariance measure{methods.cite('gcm')}, one-sided at 0.025, "
            "with numeric confounds entering as cubic splines."
        )
    found += [_CONTROLS[name] for name, score in metrics.get("controls", {}).items() if score is not None]
    if metrics.get("calibration_details"):
        found.append(
            f"To measure calibration, ridge regressions on each held-out person's first "
            f"{joined(metrics['calibration'], 'or')} labelled trials{' of each class' * classes} corrected the "
            "model's outputs, and every number of trials was scored on the same later trials."
        )
    if "tuned" in metrics:
        train = metrics["settings"]["train"]
        found.append(
            f"A copy of the model was also tuned on each person's training trials for "
            f"{counted(train['tune_epochs'], 'epoch')} at a learning rate of {train['lr'] / 10:g}, and scored on the "
            "same test trials."
        )
    return found


def _software(provenance: Facts) -> str:
    if not (jobs := provenance.get("jobs", [provenance] if provenance else [])):
        return "The analysis used eegheads."
    torch = joined(dict.fromkeys(job["software"]["PyTorch"].partition("+")[0] for job in jobs))
    versions, most = joined(dict.fromkeys(job["version"] for job in jobs)), max(job["processes"] for job in jobs)
    shared = f" It ran in {most} processes, each of which took a batch of its own for every step." * (most > 1)
    return f"The analysis used eegheads {versions} and PyTorch {torch}.{shared}"
