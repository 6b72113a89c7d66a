"""Write the features of a model or a bare backbone to a file, a few trials at a time."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from eegheads.backbones.base import Backbone
from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, notice, unknown
from eegheads.models.base import Model
from eegheads.utils.files import replacing
from eegheads.utils.progress import track

Pool = Literal["mean", "cls", "flatten"]
_AT_ONCE = 128


def write_embeddings(source: Model | Backbone, trials: Trials, path: str | Path, pool: Pool | None = None) -> int:
    """Write an .npz with `embeddings` (trials, width), `subjects`, `sessions`, `onsets` and any `labels`.

    The onsets are in seconds from the start of the recording, whose name is in `recordings`.

    Args:
        source: A model gives what `model.embed` gives. A bare backbone gives its pooled tokens, and does not filter.
        trials: The trials to embed, as (trials, channels, samples) in microvolts. They need no labels.
        path: The file to write, whole or not at all.
        pool: For a bare backbone: the "mean" of the tokens (the default), the "cls" token, or "flatten" for them all.

    Returns:
        The width of the embeddings.
    """
    if isinstance(source, Backbone):
        return _write(_pooled(source, trials, pool or "mean"), trials, Path(path))
    if pool is not None:
        raise EEGHeadsError("--pool is for a bare backbone. A model's head does its own pooling, so drop it.")
    trials = source.filtered(trials)
    with source.visiting(trials) as adapted:  # once, since a session's statistics come from all of its trials
        if adapted:
            notice("Each new session was adapted to on all of its trials, so these embeddings are transductive.")
        return _write(source.embed, trials, Path(path))


def _pooled(backbone: Backbone, trials: Trials, pool: Pool) -> Callable[[Trials], np.ndarray]:
    if pool not in get_args(Pool):
        raise unknown("pool", pool, get_args(Pool))
    sample = trials[:: 1 + len(trials) // 32].x
    if np.median(np.abs(sample.mean(-1))) > 3 * np.median(sample.std(-1)):
        notice("The signal has a large offset, and a bare backbone does not filter. Give --band, such as 0.5,45.")

    def vectors(some: Trials) -> np.ndarray:
        features = backbone.encode(some)
        pooled = {"mean": features.tokens.mean((1, 2)), "cls": features.cls, "flatten": features.tokens.flatten(1)}
        return pooled[pool].float().cpu().numpy()

    return vectors


def _write(vectors: Callable[[Trials], np.ndarray], trials: Trials, path: Path) -> int:
    columns = {"subjects": np.asarray(trials.subjects, str), "sessions": trials.sessions, "onsets": trials.onsets}
    columns |= {"recordings": trials.recordings} | ({} if trials.labels is None else {"labels": trials.labels})
    starts, width = range(0, len(trials), _AT_ONCE), 0
    with replacing(path.expanduser()) as draft, zipfile.ZipFile(draft, "w") as archive:
        with archive.open("embeddings.npy", "w", force_zip64=True) as file:
            for start in track(starts, "Embedding", len(starts)):
                rows = np.ascontiguousarray(vectors(trials[start : start + _AT_ONCE]), "<f4")
                if not start:
                    header = {"descr": "<f4", "fortran_order": False, "shape": (len(trials), width := rows.shape[1])}
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(rows.tobytes())
        for key, column in columns.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(column), allow_pickle=False)
    return width
