"""Slow steps show a line in a terminal, and nothing else does."""

import gc
import threading
import time

import numpy as np
import pytest

import pymc_retel as pr
from pymc_retel import _runtime
from pymc_retel._runtime import new_garbage_only


@pytest.fixture
def terminal(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    return lambda: capsys.readouterr().err


def test_a_quick_step_shows_nothing_and_leaves_no_thread(terminal, monkeypatch):
    monkeypatch.setattr(_runtime, "_PATIENCE", 600)
    threads = threading.active_count()
    with _runtime.working("Waiting"):
        pass
    assert not terminal()
    assert threading.active_count() == threads


def test_a_slow_step_shows_its_inner_ones(terminal, monkeypatch):
    monkeypatch.setattr(_runtime, "_PATIENCE", 0)
    shown = ""
    with _runtime.working("Outer"), _runtime.working("Inner", total=4) as advance:
        advance(3)
        for _ in range(3000):
            shown += terminal()
            if "75%" in shown:
                break
            time.sleep(0.01)
    assert all(text in shown for text in ("Outer", "Inner", "75%"))


def test_a_fit_without_a_progress_bar_is_silent(terminal, monkeypatch):
    model = pr.Model("y ~ 1", {"y": np.arange(20.0)})
    terminal()
    monkeypatch.setattr(_runtime, "_PATIENCE", 0)
    model.fit(chains=2, random_seed=0, progressbar=False)
    assert not terminal()
    model.fit(chains=2, random_seed=0)
    assert "Checking the draws" in terminal()


def test_the_collector_is_left_as_it_was_found():
    before = gc.get_freeze_count()
    with pytest.raises(ZeroDivisionError), new_garbage_only():  # noqa: PT012
        assert gc.get_freeze_count() > before
        1 / 0  # noqa: B018
    assert gc.get_freeze_count() <= before
