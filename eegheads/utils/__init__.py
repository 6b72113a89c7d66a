"""Small tools that know nothing of EEG."""
