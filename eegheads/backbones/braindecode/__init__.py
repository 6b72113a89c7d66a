"""The networks of braindecode as backbones."""
