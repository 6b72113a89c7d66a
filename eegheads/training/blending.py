"""The weights of a blend, from each candidate's outputs on groups that it was not fitted to."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from eegheads.training.held_out import HeldOut

_NEGLIGIBLE = 0.02  # of the blend's spread of outputs
_WHISPER = 1e-2
_RISK = 0.05  # that any useless candidate is let in beside the usual ones


def blend_weights(outputs: list[np.ndarray], truth: HeldOut, usual: Sequence[int] = ()) -> np.ndarray:
    """Non-negative weights. With `usual` candidates, the others must clearly add to an even blend of those."""
    return _beside_usual(outputs, truth, usual) if usual else _stacked(outputs, truth)


def _stacked(outputs: list[np.ndarray], truth: HeldOut) -> np.ndarray:
    """Stack, drop the members that hardly count, and stack again. If nothing holds up, a whisper of the best."""
    spread = truth.stack(outputs) * [truth.spread(each) for each in outputs]
    kept, weights = np.flatnonzero(spread > _NEGLIGIBLE * spread.sum()), np.zeros(len(outputs))
    if len(kept):
        weights[kept] = truth.stack([outputs[index] for index in kept])
    if not weights.any():
        weights[np.argmax([truth.agreement(each) for each in outputs])] = _WHISPER
    return weights


def _beside_usual(outputs: list[np.ndarray], truth: HeldOut, usual: Sequence[int]) -> np.ndarray:
    """A few dozen people cannot rank twenty candidates, and an even blend with weak ones dilutes the strong."""
    inputs, axes = np.stack(outputs, -1), np.eye(len(outputs))
    chosen = [np.sum([axes[index] / (truth.spread(outputs[index]) + 1e-30) for index in usual], 0)]

    def fitted(directions: list[np.ndarray]) -> np.ndarray:
        return truth.stack([inputs @ each for each in directions]) @ np.array(directions)

    weights, others = fitted(chosen), [index for index in range(len(outputs)) if index not in usual]
    bar = -ndtri(_RISK / max(len(others), 1))  # in standard errors over people, with Bonferroni's correction
    while others:
        # Both sides trust the chosen ones in full, or a newcomer would be credited with what they were denied.
        without, rivals = fitted(chosen), [fitted([*chosen, axes[index]]) for index in others]
        leads = [truth.lead(inputs @ each, inputs @ without) for each in rivals]
        # A trifling gain can be steady too.
        leads = [
            lead * (truth.spread(inputs @ (each - without)) > 0.1) for lead, each in zip(leads, rivals, strict=True)
        ]
        if max(leads) < bar:
            break
        # The best of many looks better than it is, so it is trusted only as far as its lead exceeds the bar.
        best = int(np.argmax(leads))
        weights = weights + (1 - (bar / leads[best]) ** 2) * (rivals[best] - weights)
        chosen.append(axes[others.pop(best)])
    return weights if weights.any() else _WHISPER * chosen[0]
