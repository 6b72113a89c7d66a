"""Progress where there is no terminal."""

import logging
from itertools import count

import pytest

from eegheads.utils import progress


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.INFO, "eegheads")
    return lambda: caplog.messages


@pytest.mark.parametrize(("seconds_each", "expected"), [(0, range(1)), (3600, range(0, 1000, 50))])
def test_quick_work_gets_one_line_and_slow_work_twenty(lines, monkeypatch, seconds_each, expected):
    monkeypatch.setattr(progress, "monotonic", count(0, seconds_each).__next__)
    assert list(progress.track(range(1000), "Reading", 1000)) == list(range(1000))
    assert lines() == [f"Reading: {done} of 1000 done" for done in expected]


def test_only_the_first_process_speaks(lines, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    assert list(progress.track("ab", "Fold 0", 2, str)) == ["a", "b"] and lines() == []


def test_a_pipe_gets_its_lines_even_while_errors_go_to_a_terminal(lines, monkeypatch):
    monkeypatch.setattr(type(progress.console), "is_terminal", True)
    list(progress.track("ab", "Fold 0", 2, str))
    assert lines() == ["Fold 0, step 1 of 2: a", "Fold 0, step 2 of 2: b"]
