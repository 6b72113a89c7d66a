"""Trials as a torch data set, for a loop of your own or a transformers Trainer."""

import numpy as np
import torch
from torch import Tensor

from eegheads.data.trials import Trials
from eegheads.layers.roster import names_as_bytes
from eegheads.models.base import Model
from eegheads.training.building import match_labels


class TrialDataset(torch.utils.data.Dataset):
    """Each item holds the arguments of `model.forward` as tensors, so any default collator will do.

    `calibrate=True` marks the training set: the model takes its labels, scale, alignment and subjects from it. Build
    that one first, and before any optimiser.
    """

    def __init__(self, model: Model, trials: Trials, calibrate: bool = False) -> None:
        model.require_single("TrialDataset")
        if calibrate:
            match_labels(model, trials)
            model.calibrate(model.filtered(trials))
        trials = trials if trials.labels is None else model.task.labelled(trials)
        self.x = model.prepare(trials).x
        self.columns = {"subjects": names_as_bytes(trials.subjects), "domains": names_as_bytes(trials.domains)}
        if trials.labels is not None:
            targets = torch.tensor(model.task.targets(trials))
            self.columns["labels"] = targets.float() if targets.is_floating_point() else targets

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return {
            "x": torch.from_numpy(np.array(self.x[index])),
            **{key: rows[index] for key, rows in self.columns.items()},
        }
