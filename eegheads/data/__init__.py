"""From recordings to trials: readers, channel names, preprocessing, splits and the simulator."""

from eegheads.utils.moved import old_names

__getattr__ = old_names(__name__)
