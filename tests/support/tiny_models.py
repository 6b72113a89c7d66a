"""Small classifiers on any backbone, for the tests of adapters."""

import inspect

import torch

from eegheads import AutoBackbone, AutoHead, EEGClassifier, Signal
from eegheads.backbones.base import BACKBONES
from eegheads.heads.base import HEADS

SIGNAL = Signal(sfreq=64, ch_names=("F3", "C3", "P3", "O1"), n_times=128)
SMALL = {"depth": 1, "filters": 4, "projection": 16, "directions": 16, "start": 0.3}


def _small(part):
    return {key: value for key, value in SMALL.items() if key in inspect.signature(part.__init__).parameters}


def around(backbone, head="flatten"):
    head = AutoHead.create(head, backbone.feature_spec, 2, **_small(HEADS[head]))
    model = EEGClassifier(backbone, head, ["left", "right"])
    for parameter in model.head.parameters():
        if not parameter.any():  # a last layer that starts at zero would hide everything before it
            torch.nn.init.normal_(parameter, std=0.05)
    return model.eval()


def tiny(backbone="eegnet", head="flatten", signal=SIGNAL):
    return around(AutoBackbone.create(backbone, signal, **_small(BACKBONES[backbone])), head)


def batch(model, count=5):
    signal = model.backbone.input_signal
    return torch.randn(count, len(signal.ch_names), signal.n_times, dtype=model.backbone.scale.dtype)


@torch.no_grad()
def shake(*parameters, by=0.1):
    """Stand in for training."""
    for parameter in parameters:
        parameter += by * torch.randn_like(parameter)


def close(first, second):
    torch.testing.assert_close(first, second, atol=2e-5, rtol=1e-4)
