"""The pictures in a report that depend on the task. A new task adds its function to `PANELS`."""

from collections.abc import Callable

from eegheads.analysis import figures
from eegheads.tasks.base import Table, Task


def _of_classes(task: Task, table: Table) -> dict[str, bytes]:
    targets, probabilities, subjects = task.targets_in(table), task.estimates_in(table), table["subject"]
    return {
        "confusion": figures.confusion(targets, probabilities.argmax(1), task.labels, subjects),
        "calibration": figures.calibration(targets, probabilities, subjects),
    }


#: By the task's name: pictures of a table of held-out predictions. `pages/panels.html` has their captions.
PANELS: dict[str, Callable[[Task, Table], dict[str, bytes]]] = {"classification": _of_classes}
