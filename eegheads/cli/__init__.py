"""Argument parsing and printing. Commands import their work when they run, so that --help is instant."""

from eegheads.cli import analysing, annotating, overview, predicting, sharing, training
from eegheads.cli.app import app, main

__all__ = ["analysing", "annotating", "app", "main", "overview", "predicting", "sharing", "training"]
