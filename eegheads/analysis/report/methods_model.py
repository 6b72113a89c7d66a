"""The sentences of a methods section that say what the model was and how it was fitted."""

from typing import Any

from eegheads.analysis.report.prose import Methods, opening, quoted
from eegheads.backbones.base import BACKBONES
from eegheads.hub.wording import ALIGNMENTS, counted, joined, spelled
from eegheads.tasks.base import TASKS

Facts = dict[str, Any]
_FIXED = "No weights: "
_SCHEDULES = {"cosine": "cosine", "onecycle": "one-cycle", "constant": "constant"}


def model_sentences(metrics: Facts, methods: Methods) -> list[str]:
    if "candidates" in metrics["folds"][0]:
        found = _search(metrics, methods)
    elif model := (metrics.get("study") or {}).get("model"):
        found = [*_parts(model, metrics["study"]["data"], methods), *_fitting(model, metrics)]
    else:  # the first release recorded the names alone
        backbone, head = (f"{metrics[kind]} {kind}{methods.cite(metrics[kind])}" for kind in ("backbone", "head"))
        found = [f"The model was the {backbone} with the {head}, trained by the recipe {metrics['recipe']}."]
    return [sentence for sentence in found if sentence]


def _features(backbone: str) -> str | None:
    """What a backbone without weights computes, from the first sentence of its description."""
    text = BACKBONES[backbone].describe() if backbone in BACKBONES.names() else ""
    return text.removeprefix(_FIXED).partition(". ")[0].rstrip(".") if text.startswith(_FIXED) else None


def _aligned(name: str, methods: Methods) -> str:
    return ALIGNMENTS.get(name, name) + methods.cite(name)


def _parts(model: Facts, data: Facts, methods: Methods) -> list[str]:
    def named(kind: str, *keys: str | None) -> str:
        options = ", ".join(f"{key} = {value}" for key, value in model["options"][kind].items())
        return model[kind] + methods.cite(model[kind], *keys, also=options)

    backbone = named("backbone", model["checkpoint"])
    if features := _features(model["backbone"]):
        backbone += ", which has no trainable weights" + f" and computes {features}" * (
            model["options"]["backbone"].keys() <= {"domain_norm"}  # other options may change the bands that it names
        )
    elif model["checkpoint"]:
        backbone += f", with the pretrained weights {model['checkpoint']}"
    elif model["backbone_weights"]:
        backbone += ", with weights from earlier training" if model["pretrained"] else ", without pretrained weights"
    layer = {None: "", "mix": ", and read a learned mix of the backbone's blocks"}.get(
        model["layer"], f", and read the backbone's block {model['layer']}"
    )
    return [
        f"The model used {model['channels']} of the channels." * (model["channels"] < len(data["channels"])),
        f"Trials were resampled to {model['sfreq']:g} Hz." * (model["sfreq"] != data["sfreq"]),
        f"Each session of each person was aligned by {_aligned(model['alignment'], methods)}."
        if model["alignment"]
        else "",
        f"The backbone was {backbone}.",
        f"The head was {named('head')}{layer}.",
        f"A low-rank adapter shared by all subjects{methods.cite('lora')} was added to the backbone."
        if model["lora"]
        else "",
        f"Each person had weights of their own through the adapter {named('adapter')}." if model["adapter"] else "",
        "Features were normalised with statistics of each session." * model["session_statistics"],
    ]


def _fitting(model: Facts, metrics: Facts) -> list[str]:
    train, pretrain, task = metrics["settings"]["train"], metrics["settings"]["pretrain"], TASKS[metrics["task"]]
    balanced = task.words.balancing * train["class_weights"]
    found = []
    if pretrain["epochs"]:
        found.append(
            f"In each fold the backbone was first pretrained for {counted(pretrain['epochs'], 'epoch')} to reconstruct "
            "the training trials, without their labels."
        )
    if train["solver"] == "ridge":
        unit = "each person's mean features" if train["pool_subjects"] else "the features of the training trials"
        return [
            *found,
            f"The head's linear layer was fitted by ridge regression to {unit}{balanced}; the penalty was chosen by "
            "leaving out groups of the training data.",
        ]
    if train["probe_epochs"]:
        found.append(f"The head alone was first trained for {counted(train['probe_epochs'], 'epoch')}.")
    trained = "the model was"
    if model["backbone_weights"] and (train["freeze_backbone"] or model["lora"]):
        trained = "the backbone's own weights were frozen, and the rest was"
    smoothing = f" with label smoothing of {train['label_smoothing']:g}" * bool(train["label_smoothing"])
    steps = [f"learning rate {train['lr']:g} on a {_SCHEDULES[train['schedule']]} schedule"]
    steps += [f"weight decay {train['weight_decay']:g}", f"batches of about {train['batch_size']}"]
    steps += [f"{train['accumulate']} batches to a step"] * (train["accumulate"] > 1)
    steps += [f"layer-wise decay {train['layer_decay']:g}"] * (train["layer_decay"] != 1)
    steps += [f"drop path {train['drop_path']:g}"] * bool(train["drop_path"])
    steps += [f"{train['precision']} mixed precision"] * (train["precision"] == "bf16")  # fp16 is not obeyed on a CPU
    steps += [f"gradients clipped at a norm of {train['clip']:g}"] if train["clip"] else []
    found.append(
        f"{opening(trained)} trained for {'up to ' * bool(train['patience'])}{counted(train['epochs'], 'epoch')} with "
        f"{'AdamW' if train['optimizer'] == 'adamw' else 'Adam'} ({', '.join(steps)}) to minimise the "
        f"{task.words.loss}{smoothing}{balanced}."
    )
    if model["manifold_weights"]:
        found.append("Trainable weights that lie on a manifold were updated by Riemannian Adam.")
    changes = [f"shifted in time by up to {100 * train['shift']:.3g}% of their length"] * bool(train["shift"])
    if train["mask"]:
        least, most = sorted(100 * share for share in train["mask"])
        changes.append(f"set to zero over a span of {least:.3g}% to {most:.3g}% of their length")
    if changes:
        found.append(f"Training trials were randomly {joined(changes)}.")
    return [*found, _chosen_epoch(metrics)]


def _chosen_epoch(metrics: Facts) -> str:
    train, validated = metrics["settings"]["train"], [bool(record["validation"]) for record in metrics["folds"]]
    if not any(validated):
        return "The weights of the last epoch were kept."
    monitor = spelled(train["monitor"]) if TASKS[metrics["task"]].headline == "balanced_accuracy" else "loss"
    stop = f", with a patience of {train['patience']} epochs for early stopping" * bool(train["patience"])
    return (
        f"About {train['validation']:.0%} of the training data were set aside for validation"
        f"{' in the folds that could spare them' * (not all(validated))}; the epoch with the best validation {monitor} "
        f"was kept{stop}."
    )


def status(row: Facts) -> str:
    """What became of a candidate. Earlier releases said so only in its note."""
    scored = any(value is not None for key, value in row.items() if key.startswith("inner_"))
    return row.get("status", "fitted" if scored else "given up" if "given up" in row["note"] else "failed")


def _search(metrics: Facts, methods: Methods) -> list[str]:
    records = metrics["folds"]
    tried = [row for record in records for row in record["candidates"] if status(row) in ("fitted", "given up")]
    rows = {row["name"]: row for row in tried}.values()
    kinds = {(row["backbone"], row["checkpoint"], row["head"], row["solver"]): 0 for row in rows if row.get("backbone")}
    solved, networks = {}, []
    for backbone, checkpoint, head, solver in kinds:
        if solver == "ridge":
            name = _features(backbone) or f"the frozen backbone {checkpoint or backbone} with the {head} head"
            solved[name + methods.cite(backbone, checkpoint, None if _features(backbone) else head)] = 0
        else:
            networks.append(f"{backbone}{methods.cite(backbone, checkpoint)} with the {head} head{methods.cite(head)}")
    alignments = [_aligned(name, methods) for name in dict.fromkeys(row.get("alignment") for row in rows) if name]
    bands = dict.fromkeys("{:g}–{:g} Hz".format(*row["band"]) for row in rows if row.get("band"))
    pooled = sum(row.get("pool_subjects", False) for row in rows)
    usual = list(dict.fromkeys(name for record in records for name in record.get("usual", ())))
    return [
        f"The model was a blend that the recipe {metrics['recipe']} chose from {counted(len(rows), 'candidate')}, "
        "separately in each fold and on the training data alone.",
        "Only candidates that ignore the amplifier's gain competed, as they divided each trial by its own amplitude."
        * any(record.get("portable") for record in records),
        f"The candidates fitted by ridge regression used these features: {'; '.join(solved)}." * bool(solved),
        f"Of those, {pooled} were fitted to each person's mean features." * bool(pooled),
        f"The candidates trained by gradient descent were {joined(networks)}, each in up to three inner folds."
        * bool(networks),
        f"Some candidates filtered each trial further, to {joined(bands, 'or')}." * bool(bands),
        "Some candidates normalised the signal or its features with statistics of each session"
        f"{f', in part by {joined(alignments)}' * bool(alignments)}." * any(row["adaptive"] for row in rows),
        f"The search used a random sample of at most {max(each['trials_searched'] for each in records):,} training "
        "trials." * any(record.get("sampled") for record in records),
        "Each candidate's outputs on left-out groups of the training data determined its non-negative weight in the "
        "blend.",
        f"The blend started from {quoted(usual)}, and another candidate joined only if it lowered the loss over "
        "people at a one-sided level of 0.05, with Bonferroni's correction for the number of candidates." * bool(usual),
    ]
