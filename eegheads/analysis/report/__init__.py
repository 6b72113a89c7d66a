"""Reports: their pages, tables, figures and methods sections."""

from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
