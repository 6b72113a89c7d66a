"""Methods on the same folds and seeds, beside chance and a Riemannian baseline."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from eegheads.backbones.feature_cache import FeatureMemo
from eegheads.data.cache import key_of
from eegheads.data.drop_log import without_facts
from eegheads.data.identity import Design
from eegheads.data.splits import in_order, left_out
from eegheads.data.trials import Trials
from eegheads.errors import notice
from eegheads.evaluation.experiment import fit
from eegheads.evaluation.protocol import Protocol
from eegheads.evaluation.results import Result
from eegheads.evaluation.statistics import ALPHA, CHANCE, pairwise, ranked, score_interval
from eegheads.evaluation.study import data_facts
from eegheads.evaluation.tables import concatenate, prediction_table
from eegheads.models.base import Model
from eegheads.models.network import Network
from eegheads.tasks.base import Table, Task
from eegheads.tasks.subjects import mean_of
from eegheads.training.building import build_backbone, build_model
from eegheads.training.recipes import Recipe
from eegheads.utils.devices import Device
from eegheads.utils.files import read_text, write_text
from eegheads.utils.progress import log as log
from eegheads.utils.progress import say

BASELINE, MARKER = "tangent space", "comparison.started"
_BASELINE_BAND = (8, 30)
#: For each method, what each of its seeds gave.
Runs = dict[str, list[dict[str, Any]]]


@dataclass
class Comparison:
    trials: Trials
    task: Task
    protocol: Protocol
    out: Path
    device: Device
    #: Given a run's result and folder, writes its report and returns what else to remember of it.
    describe: Callable[[Result, Path], dict[str, Any]]

    def __post_init__(self) -> None:
        if self.protocol.cv is None:  # the tests need every subject's score
            groups = len(replace(self.protocol, cv="loso").folds(self.trials, None))
            self.protocol = replace(self.protocol, cv=min(4, groups))
        self._memo = FeatureMemo()

    def run(self, plans: Mapping[str, Recipe], seeds: Sequence[int]) -> Runs:
        """Each plan with each seed, redoing no run that is in `out` already."""
        trials = self.trials
        data = key_of(
            *map(key_of, trials.chunks()), trials.labels, trials.domains, trials.runs, self.protocol, self.task.name
        )
        data = data if trials.datasets is None else key_of(data, trials.datasets)
        write_text(self.out / MARKER, "eegheads compare writes here, and resumes from what it finds.\n")
        draws = {f"baseline-seed{seed}": seed for seed in seeds} if left_out(self.protocol.cv) else {"baseline": 0}
        runs = {
            BASELINE: [_remembered(self.out / "runs" / k, data, partial(self._baseline, v)) for k, v in draws.items()]
        }
        for name, plan in plans.items():
            for seed in seeds:
                folder, seeded = (
                    self.out / "runs" / f"{quote(name, safe=' ,+')}-seed{seed}",
                    Recipe.load(plan, {"seed": seed}),
                )
                model = build_model(seeded, trials, task=self.task)
                given = (
                    build_backbone(seeded, trials.signal)
                    if seeded.search.candidates and seeded.backbone
                    else model.backbone
                    if isinstance(model, Network)
                    else None
                )
                key = key_of(data, seeded, given and given.origin)
                runs.setdefault(name, []).append(_remembered(folder, key, partial(self._fit, model, seeded, folder)))
        return runs

    def _fit(self, model: Model, recipe: Recipe, folder: Path) -> dict[str, Any]:
        started, held_out = time.perf_counter(), self.protocol
        result = fit(
            model, self.trials, recipe, cv=held_out.cv, split=held_out.split, memo=self._memo, device=self.device
        )
        seconds = time.perf_counter() - started
        result.save(folder)
        weights = sum(p.numel() for member in model.members for p in member.head.parameters() if p.requires_grad)
        facts = {key: result.metrics[key] for key in ("transductive", "held_out", "protocol")}
        facts |= {"table": _listed(result.predictions), "parameters": weights, "seconds": seconds}
        return facts | self.describe(result, folder)

    def _baseline(self, seed: int) -> dict[str, Any]:
        """pyRiemann's tangent space at 8-30 Hz, with the task's usual linear model."""
        from pyriemann.estimation import Covariances
        from pyriemann.tangentspace import TangentSpace

        def covariances(part: Trials) -> np.ndarray:
            matrices = np.concatenate([Covariances("oas").transform(x.astype(np.float64)) for x in part.chunks()])
            return matrices + 1e-9 * np.eye(matrices.shape[-1])  # a trial may be flat throughout

        task, tables = self.task, []
        for fold in self.protocol.folds(self.trials.filter(_BASELINE_BAND), None, seed, task):
            task.untrained(fold.development, fold.title)
            task.calibrate(fold.development)
            space = TangentSpace()
            x, targets = space.fit_transform(covariances(fold.development)), task.targets(fold.development)
            estimates = task.linear_baseline(x, targets, space.transform(covariances(fold.test)))
            tables.append(prediction_table(fold.test, task, estimates) | {"seed": np.full(len(fold.test), seed)})
        weights = (x.shape[1] + 1) * len(task.labels)
        return {"table": _listed(concatenate(tables)), "transductive": False, "parameters": weights}

    def summary(self, runs: Runs, title: str, seeds: Sequence[int]) -> dict[str, Any]:
        """The content of comparison.json."""
        task, subjects = self.task, in_order(self.trials.subjects)
        said = {name: task.from_table(concatenate([run["table"] for run in each])) for name, each in runs.items()}
        if of_people := Design.of(said[BASELINE].identity, said[BASELINE].targets).of_people:
            said = {name: each.by("subject") for name, each in said.items()}
        scores = {name: task.metrics.terms(each)[0] for name, each in said.items()}
        scores[CHANCE] = task.metrics.terms(said[BASELINE])[1]
        methods = {
            name: {
                task.headline: mean_of(scores[name]),
                "interval": score_interval(scores[name], task.less_is_better),
                "per_subject": dict(zip(subjects, np.nanmean(scores[name], 1).tolist(), strict=True)),
                "parameters": runs[name][0]["parameters"] if name in runs else 0,
                "seconds": float(np.mean([run["seconds"] for run in runs[name]])) if name in runs else 0.0,
                "transductive": any(run["transductive"] for run in runs.get(name, ())),
            }
            for name in ranked(scores, task.less_is_better)
        }
        floors = {name: task.metrics.chance_p_value(each) for name, each in said.items()}
        tests = pairwise(scores, floors, task.less_is_better)
        folds = len(self.protocol.folds(self.trials, None, task=task))
        held_out = self.protocol.scheme(folds)
        words = f"{title}. {held_out} The score is the {task.headline.replace('_', ' ')}"
        words += " of one answer a person" * of_people
        words += f", averaged over {len(seeds)} seeds." if len(seeds) > 1 else " with one seed."
        if 2 * len(tests) / 2 ** len(subjects) >= ALPHA:
            words += f" With so few subjects ({len(subjects)}) for {len(tests)} pairs,"
            words += " no difference could reach significance."
        about: dict[str, Any] = {"protocol": words, "task": task.name, "metric": task.headline, "seeds": list(seeds)}
        about |= {"one_label_each": of_people, "settings": asdict(self.protocol) | {"folds": folds}}
        about |= {"labels": np.asarray(task.labels).tolist(), "study": {"data": data_facts(self.trials, task)}}
        about["account"] = without_facts(self.trials.account)
        return about | {"methods": methods, "tests": tests}


def _listed(table: Table) -> dict[str, list[Any]]:
    return {key: column.tolist() for key, column in table.items()}


def _remembered(folder: Path, key: str, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    note = folder / "outcome.json"
    try:
        if note.is_file() and (outcome := json.loads(read_text(note)))["key"] == key:
            notice(f"Resuming: {folder.name} is done already.")
            return outcome
    except (ValueError, KeyError, TypeError):
        pass  # a damaged note is as good as none
    say(f"Running {folder.name}")
    started = time.perf_counter()
    outcome = run()
    outcome = {"key": key, "seconds": time.perf_counter() - started, **outcome}
    write_text(note, json.dumps(outcome))
    return outcome
