"""Recognise a night of sleep or a study of seizures by its marks, and say how it is usually cut."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eegheads.data.read_options import Cut
from eegheads.data.recording import Recording
from eegheads.data.stages import are_stages, is_seizure, stage_of

_PAGES, _SEIZURE_WINDOW = (30.0, 20.0), 4.0


def usual_cut(headers: Sequence[Recording], cut: Cut) -> Cut:
    """`cut` with what it leaves open filled in, if the recordings are of either kind."""
    lasting: dict[str, list[float]] = {}
    for each in headers:
        if each.n_epochs is None and each.events is not None and each.durations is not None:
            for name, seconds in zip(each.events.tolist(), each.durations.tolist(), strict=True):
                if seconds > 0 and not {",", "="} & set(str(name)):  # which --events could not spell
                    lasting.setdefault(str(name), []).append(seconds)
    names = sorted(cut.labels_of(lasting) if cut.events else lasting)
    if seizures := [name for name in names if is_seizure(name)]:
        if cut.events and (len(seizures) < len(names) or (cut.window and cut.window[0])):
            return cut  # the user has classes of their own
        events, window = cut.events or dict.fromkeys(seizures, "seizure"), cut.window or (0.0, _SEIZURE_WINDOW)
        return (
            cut if window[0] else replace(cut, events=events, window=window, background=cut.background or "background")
        )
    stages = {name: stage for name in names if (stage := stage_of(name))}
    durations = np.array([seconds for name in stages for seconds in lasting[name]])
    if not are_stages(stages) or np.median(durations) < min(_PAGES):
        return cut
    page = max(_PAGES, key=lambda page: np.sum(np.abs(durations / page - np.round(durations / page)) < 0.01))
    return replace(cut, events=cut.events or stages, window=cut.window or (0.0, page))
