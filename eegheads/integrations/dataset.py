"""Trials as a torch data set, for a loop of your own or a transformers Trainer."""

import numpy as np
import torch
from torch import Tensor

from eegheads.data.trials import Trials
from eegheads.layers.roster import names_as_bytes
from eegheads.models.base import Model
from eegheads.models.drift import summary_of
from eegheads.training.building import match_labels
from eegheads.training.memory import note_labels


class TrialDataset(torch.utils.data.Dataset):
    """Trials as a torch data set, for a training loop of your own or a transformers Trainer.

    Each item is a dict of tensors with the arguments of `model.forward`, so any default collator will do.

    Args:
        model: A single model, which prepares the trials as its input.
        trials: The trials. If they have labels, those that lack one are left out.
        calibrate: Marks the training set, from which the model takes its labels, scale, alignment and subjects. Build
            that one first, and before any optimiser.

    Attributes:
        x: The prepared trials, as (trials, channels, samples).
        columns: The other arguments, each with a row for each trial: `subjects`, `domains` and any `labels`.

    Examples:
        >>> from torch.utils.data import DataLoader
        >>> from eegheads import TrialDataset, build_model, simulate
        >>> trials = simulate(subjects=2, trials_each=4, seconds=1)
        >>> model = build_model("scratch", trials)
        >>> batch = next(iter(DataLoader(TrialDataset(model, trials, calibrate=True), batch_size=4)))
        >>> sorted(model(**batch))
        ['logits', 'loss']
    """

    def __init__(self, model: Model, trials: Trials, calibrate: bool = False) -> None:
        model.require_single("TrialDataset")
        if calibrate:
            match_labels(model, trials)
            model.calibrate(model.filtered(trials))
            model.summary = summary_of(model, trials)
            note_labels(model, trials, any(weights.requires_grad for weights in model.backbone.parameters()))
        trials = trials if trials.labels is None else model.task.labelled(trials)
        self.x = model.prepare(trials).x
        self.columns = {"subjects": names_as_bytes(trials.subjects), "domains": names_as_bytes(trials.domains)}
        if trials.labels is not None:
            targets = torch.tensor(model.task.targets(trials))
            self.columns["labels"] = targets.float() if targets.is_floating_point() else targets

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        x = torch.from_numpy(np.array(self.x[index]))
        return {"x": x, **{key: rows[index] for key, rows in self.columns.items()}}
