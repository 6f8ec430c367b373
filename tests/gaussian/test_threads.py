"""Apple's Accelerate is held to one thread, as far as a stand-in for it can show."""

import threading
from functools import cache
from types import SimpleNamespace

import pytest

from pymc_augment.gaussian import threads


def on_a_mac(monkeypatch, library):
    monkeypatch.setattr(threads, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(threads, "ctypes", SimpleNamespace(CDLL=lambda path: library))
    for name in ("_accelerate", "_libraries", "_pool"):
        monkeypatch.setattr(threads, name, cache(getattr(threads, name).__wrapped__))


@pytest.mark.parametrize("before", [0, 1])
def test_each_thread_of_a_draw_is_held_and_the_users_choice_returns(before, monkeypatch):
    state, seen = threading.local(), []
    library = SimpleNamespace(
        BLASGetThreading=lambda: getattr(state, "single", 0),
        BLASSetThreading=lambda single: setattr(state, "single", single),
    )
    on_a_mac(monkeypatch, library)
    state.single = before
    with threads.serial_blas():
        for cores in (1, 2):
            threads.run_stripes([lambda: seen.append(library.BLASGetThreading())] * 2, cores)
    assert seen == [1] * 4 and state.single == before


def test_an_accelerate_without_the_switch_is_left_alone(monkeypatch):
    on_a_mac(monkeypatch, SimpleNamespace())
    assert threads._accelerate() == []
