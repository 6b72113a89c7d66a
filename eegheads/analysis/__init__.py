"""Looking at data and at models: inspection, comparison, reports and explanations."""

from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
