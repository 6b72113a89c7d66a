"""For the authors of other packages: register a part, and check that it keeps the contract."""

import tempfile
import warnings
from collections.abc import Callable

import numpy as np
import torch

from eegheads.adapters.base import ADAPTERS, SubjectAdapter
from eegheads.backbones.base import BACKBONES, Backbone
from eegheads.data.simulate import simulate
from eegheads.errors import EEGHeadsError, Notice, first_line, unknown
from eegheads.features import Features, FeatureSpec
from eegheads.heads.base import HEADS, Head
from eegheads.layers.modes import evaluating
from eegheads.layers.part import Part
from eegheads.models.auto import AutoBackbone, AutoHead
from eegheads.models.network import EEGClassifier
from eegheads.utils.devices import forked_rng
from eegheads.utils.registry import Class, Registry

_REGISTRIES: tuple[Registry, ...] = (HEADS, BACKBONES, ADAPTERS)
_GRIDS = (FeatureSpec(1, 1, 8), FeatureSpec(1, 40, 16), FeatureSpec(6, 3, 24))


def register_head(name: str) -> Callable[[Class], Class]:
    """Make a subclass of `Head` available to recipes, commands and saved models.

    Args:
        name: What users will call it, as in `--head NAME`. No other head may have that name.

    Returns:
        A decorator for the class.
    """
    return HEADS.register(name)


def register_backbone(name: str) -> Callable[[Class], Class]:
    """Make a subclass of `Backbone` available to recipes, commands and saved models.

    Args:
        name: What users will call it, as in `--backbone NAME`. No other backbone may have that name.

    Returns:
        A decorator for the class.
    """
    return BACKBONES.register(name)


def register_adapter(name: str) -> Callable[[Class], Class]:
    """Make a subclass of `SubjectAdapter` available to recipes, commands and saved models.

    Args:
        name: What users will call it, as in `--adapter NAME`. No other adapter may have that name.

    Returns:
        A decorator for the class.
    """
    return ADAPTERS.register(name)


def check_plugin(part: type[Part] | str) -> None:
    """Check that a head, backbone or adapter keeps the contract, by training it on a few simulated trials.

    Args:
        part: The registered class, or its name.

    Raises:
        EEGHeadsError: The message names the first rule that the part breaks.

    Examples:
        >>> from eegheads import check_plugin
        >>> check_plugin("linear")
    """
    known = [(name, registry[name]) for registry in _REGISTRIES for name in registry.names()]
    if isinstance(part, str):
        if part not in dict(known):
            raise unknown("part", part, dict(known))
        part = dict(known)[part]
    # A subclass inherits its parent's name, and would be checked, saved and reloaded as the parent.
    if (getattr(part, "name", None), part) not in known:
        raise EEGHeadsError(f"{part!r} is not a registered class. Use register_head, _backbone or _adapter on it.")
    try:
        with warnings.catch_warnings(action="ignore", category=Notice), forked_rng():
            torch.manual_seed(0)
            for spec in _GRIDS if issubclass(part, Head) else ():
                _check_head(AutoHead.create(part.name, spec, 3))
            _check_in_a_model(part)
    except Exception as error:
        raise EEGHeadsError(f"{part.name} breaks the contract: {first_line(error)}.") from error


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise EEGHeadsError(rule)


def _check_head(head: Head) -> None:
    for batch, size in ((4, 1.0), (1, 1.0), (4, 0.0), (4, 1000.0)):
        tokens = (size * torch.randn(batch, *head.spec.shape)).requires_grad_()
        case = f"on {batch} trials of shape {head.spec.shape} and size {size:g}"
        logits = head.train()(Features.from_tokens(tokens))
        _require(logits.shape == (batch, 3), f"logits must be (batch, num_labels) {case}")
        logits.sum().backward()
        _require(
            logits.isfinite().all() and tokens.grad is not None and tokens.grad.isfinite().all(),
            f"logits and gradients must be finite {case}",
        )
    features = Features.from_tokens(torch.randn(4, *head.spec.shape))
    with evaluating(head):
        embedding = head.embed(features)
        _require(embedding.ndim == 2, "embed must give (batch, size)")
        _require(
            torch.allclose(head.classifier(embedding), head(features)), "logits must be classifier(embed(features))"
        )
    if head.fixed_embedding:
        _require(not head.embed(features).requires_grad, "fixed_embedding promises that embed has no weights")


def _check_in_a_model(part: type[Part]) -> None:
    from eegheads.evaluation.experiment import fit  # every plug-in imports this module, even to predict

    trials = simulate(subjects=4, trials_each=8, sfreq=100.0)
    trials = trials.with_rest(trials)
    backbone = AutoBackbone.create(part.name if issubclass(part, Backbone) else "eegnet", trials.signal)
    features = backbone.encode(trials[:2])
    _require(features.tokens.shape == (2, *backbone.feature_spec.shape), "tokens must be (batch, *feature_spec.shape)")
    _require(features.cls.shape == (2, backbone.feature_spec.width), "cls must be (batch, width)")
    model = EEGClassifier(
        backbone, AutoHead.create(part.name if issubclass(part, Head) else "linear", backbone.feature_spec, 2)
    )
    if issubclass(part, SubjectAdapter):
        before = model.predict_proba(trials)
        after = model.add_adapter(part.name).predict_proba(trials)
        _require(np.allclose(before, after, atol=1e-5), "a fresh adapter must change nothing")
    # With the recipe's delay, the epoch that is kept could be one in which the adapter had not started to learn.
    fit(model, trials, "scratch", epochs=2, cv=0, adapter_delay=0)
    if model.adapter is not None:
        with evaluating(model):
            vectors = model.adapter.vectors(model.adapter.people.rows(model.adapter.people.names))
        _require((vectors != vectors[0]).any(), "training must give different people different weights")
    inputs = model.prepare(trials[::5])
    with evaluating(model):
        alone = torch.cat([model(**inputs.batch([index], backbone.scale)) for index in range(len(inputs))]).cpu()
    _require(
        torch.allclose(alone, model.logits(inputs), atol=1e-3),
        "in evaluation a trial's logits must not depend on its batch",
    )
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        reloaded = EEGClassifier.from_pretrained(folder)
    _require(
        np.allclose(reloaded.predict_proba(trials), model.predict_proba(trials), atol=1e-5),
        "a reloaded model must give the same answers",
    )
