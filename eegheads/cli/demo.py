"""A tour on simulated data."""

import logging
import tempfile
from pathlib import Path

from eegheads.data.simulate import simulate
from eegheads.evaluation.experiment import fit
from eegheads.models.auto import AutoBackbone, AutoHead
from eegheads.models.network import EEGClassifier
from eegheads.training.building import build_model
from eegheads.utils.devices import Device

log = logging.getLogger("eegheads")


def run_demo(device: Device = None) -> None:
    everyone = simulate(subjects=9)
    trials, newcomer = everyone[everyone.subjects != "sim09"], everyone[everyone.subjects == "sim09"]
    log.info(f"Simulated motor imagery, not real EEG: {trials}")
    for head in ({"name": "flatten"}, {"name": "rhop", "max_patches": 2}):
        log.info(f"\nTraining eegnet with the {head['name']} head")
        model = build_model("scratch", trials, head=head)
        scores = fit(model, trials, "scratch", epochs=15, device=device).metrics
        log.info(
            f"Balanced accuracy on held-out subjects {', '.join(scores['per_subject'])}: "
            f"{scores['balanced_accuracy']:.3f} (chance {scores['chance']:.2f})"
        )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "model"
        model.save_pretrained(folder)
        reloaded = EEGClassifier(AutoBackbone.from_pretrained(folder), AutoHead.from_pretrained(folder))
    predictions = reloaded.to(model.device).predict(newcomer)
    log.info("\nSaved the model, and reloaded its head with AutoHead.from_pretrained.")
    log.info(
        f"It agrees with the original on {(predictions == model.predict(newcomer)).sum()} of {len(newcomer)} trials."
    )
    correct = (predictions == newcomer.labels).mean()
    log.info(f"A ninth simulated person: {correct:.0%} correct ({', '.join(predictions[:4])}, ...)")
