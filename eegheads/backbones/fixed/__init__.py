"""Backbones without weights: fixed features of a trial."""

from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
