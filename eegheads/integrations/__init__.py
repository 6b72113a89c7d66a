"""Bridges to scikit-learn, the transformers Trainer, torch.export and plug-ins."""
