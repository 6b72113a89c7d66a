"""Which channels and times a model's answer depends on (MAtt, appendix A.4)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import dct, idct
from scipy.ndimage import uniform_filter1d
from scipy.signal import ShortTimeFFT, get_window

from eegheads.data.preprocessing import Preprocessing
from eegheads.data.trials import Trials
from eegheads.features import Signal
from eegheads.layers.modes import evaluating
from eegheads.models.base import Model
from eegheads.signals.filters import BANDS, resample


@dataclass
class Saliency:
    """Means over each class's trials of the gradient as `weighed`. The maps are (classes, channels, samples)."""

    signal: Signal
    classes: list
    #: The gradient itself. It cancels between trials where the evidence is the power of a rhythm, and not its phase.
    signed: np.ndarray
    magnitude: np.ndarray
    #: (classes, frequencies, frames) of the gradient's size, with the axes in hertz and seconds.
    spectrogram: np.ndarray
    frequencies: np.ndarray
    frames: np.ndarray
    #: (classes, bands, channels): how much the output rises with the logarithm of the amplitude in each of `BANDS`.
    bands: np.ndarray
    #: True for two groups that pull one output in opposite directions: two classes, or the halves of one number.
    opposed: bool = False
    #: (bands, channels): the standard deviation over trials of that logarithm.
    band_spread: np.ndarray | float = 1.0


def gradients(model: Model, trials: Trials, targets: np.ndarray) -> np.ndarray:
    """Of each trial's outputs in the filtered signal at `model.signal`.

    `targets` has a direction among the outputs for each trial, or a class number.
    """
    directions = targets if targets.ndim == 2 else model.task.ridge_targets(targets)
    signal = model.signal
    total = np.zeros((len(trials), len(signal.ch_names), signal.n_times), np.float32)
    trials = model.filtered(trials)
    for member, weight in zip(model.members, model.weights, strict=True):
        own, gradient = member.signal, _own_gradients(member, trials, directions)
        for further in (step for step in reversed(member.filters) if step not in trials.filters):
            gradient = further.adjoint(gradient, own)
        gradient = resample(gradient, own.sfreq, signal.sfreq, signal.n_times)
        total[:, [signal.ch_names.index(name) for name in own.ch_names]] += weight * own.sfreq / signal.sfreq * gradient
    return total


def _own_gradients(model: Model, trials: Trials, directions: np.ndarray) -> np.ndarray:
    backbone, trials, parts = model.backbone, model.filtered(trials), list[np.ndarray]()
    with model.visiting(trials), evaluating(model, gradients=True):
        inputs = model.prepare(trials)
        for batch in inputs.batches(backbone.scale):
            x = batch["x"].requires_grad_()
            logits, done = model(**batch), sum(map(len, parts))
            chosen = logits * torch.tensor(directions[done : done + len(x)]).to(logits)
            parts.append(torch.autograd.grad(chosen.sum(), x)[0].cpu().numpy())
        gradient = np.concatenate(parts)
        # Back through the steps before the network: bipolar pairs, cropping, rate, and alignment, which is symmetric.
        if (derivation := backbone.derivation) is not None:
            pairs = derivation @ np.concatenate(list(model.aligned(trials)))
            # Each pair of each trial was scaled by a factor of its own, which counts as a constant here.
            factors = inputs.x.std(-1, keepdims=True) / pairs.std(-1, keepdims=True).clip(1e-6)
            gradient = derivation.T @ (factors * gradient)
        else:
            gradient /= float(backbone.scale)
        rate = backbone.input_signal.sfreq
        missing = max(0, model.signal.at_rate(rate).n_times - gradient.shape[-1])
        gradient = resample(
            np.pad(gradient, [(0, 0), (0, 0), (0, missing)]), rate, model.signal.sfreq, model.signal.n_times
        )
        gradient *= rate / model.signal.sfreq
        return gradient if model.aligner is None else model.aligner(gradient, trials.domains)


def _samples(trials: Trials, signal: Signal, gain: float | None) -> Iterator[np.ndarray]:
    """Filtered trials in chunks, as a model of this signal and gain reads them."""
    return (resample(x, 1, 1, signal.n_times) for x in Preprocessing(gain=gain).chunks(trials, signal))


def weighed(gradient: np.ndarray, signal: Signal, trials: Trials, gain: float | None = None) -> np.ndarray:
    """The gradient per usual amplitude of each channel at each frequency, in place of per microvolt.

    Whitening and logarithms make a model most sensitive where there is least signal, which says nothing of its answers.
    """
    power, taper = np.zeros(gradient.shape[1:]), get_window("hann", signal.n_times + 1)[1:]
    for x in _samples(trials, signal, gain):
        power += np.square(dct(taper * (x - x.mean(-1, keepdims=True)), norm="ortho")).sum(0)
    smooth = uniform_filter1d(power / len(trials) / np.mean(taper**2), max(3, round(4 * signal.duration)))  # over 2 Hz
    return idct(dct(gradient, norm="ortho") * np.sqrt(smooth.clip(0)).astype(gradient.dtype), norm="ortho")


def _by_band(gradient: np.ndarray, signal: Signal, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(trials, bands, channels) twice: the gradient times the signal in each band, and that signal's log amplitude."""
    spectra, hertz = np.fft.rfft(x), np.fft.rfftfreq(signal.n_times, 1 / signal.sfreq)
    products = np.stack([2 / signal.n_times * np.fft.rfft(gradient).conj() * spectra, spectra.conj() * spectra]).real
    bands = [products[..., (low <= hertz) & (hertz < high)].sum(-1) for low, high in BANDS.values()]
    effects, power = np.stack(bands, 2)
    return effects, np.log(power.clip(1e-12)) / 2


def saliency(model: Model, trials: Trials, targets: np.ndarray) -> Saliency:
    signal, trials, gain = model.signal, model.filtered(trials), model.members[0].preprocessing.gain
    classes, masks, directions = zip(*model.task.groups(targets), strict=True)
    rows, which = (
        np.concatenate([np.flatnonzero(mask) for mask in masks]),
        np.repeat(range(len(masks)), np.sum(masks, 1)),
    )
    with model.visiting(trials):  # a trial may be in several groups or in none, and must count once in its domain
        plain = gradients(model, trials[rows], np.array(directions)[which])
    gradient = weighed(plain, signal, trials, gain)
    effects, levels = _by_band(plain, signal, np.concatenate(list(_samples(trials[rows], signal, gain))))
    length = max(2, min(round(signal.sfreq), signal.n_times // 2))
    transform = ShortTimeFFT(get_window("hann", length), max(1, length // 8), signal.sfreq)
    frames = transform.t(signal.n_times)
    inside = (frames >= 0) & (frames <= signal.duration)
    groups = [gradient[which == number] for number in range(len(classes))]
    # Sizes and not powers: the gradient of a logarithm has rare huge values.
    sizes = [np.mean([np.abs(transform.stft(trial)).mean(0)[:, inside] for trial in g[:64]], 0) for g in groups]
    signed, magnitude = np.stack([g.mean(0) for g in groups]), np.stack([np.abs(g).mean(0) for g in groups])
    bands = np.stack([effects[which == number].mean(0) for number in range(len(classes))])
    opposed = len(classes) == 2 and np.allclose(directions[0], -directions[1])
    spectrogram = np.stack(sizes), transform.f, frames[inside]
    return Saliency(signal, list(classes), signed, magnitude, *spectrogram, bands, opposed, levels.std(0))
