"""Functions on arrays of EEG, and on the names of channels and units."""
