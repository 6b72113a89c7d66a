"""Whole models: a backbone and a head with what surrounds them, and blends of those."""

# `Model.from_pretrained` opens each kind of model by the class that has registered for it.
from eegheads.models import blend as blend
from eegheads.models import network as network
