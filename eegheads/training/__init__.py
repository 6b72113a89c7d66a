"""Recipes, the training loop and evaluation."""

from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
