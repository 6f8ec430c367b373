"""Route calls of ``pm.sample``. This is the one place where the package touches PyMC."""

import inspect
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any

import pymc as pm
from pymc.sampling import mcmc

_PYMC_SAMPLE = mcmc.sample
_PYMC_CODE, _PYMC_DEFAULTS = _PYMC_SAMPLE.__code__, dict(_PYMC_SAMPLE.__kwdefaults__)
PYMC_SIGNATURE = inspect.signature(_PYMC_SAMPLE)
"""That of ``pm.sample``."""

_sampler: ContextVar[Callable[..., Any] | None] = ContextVar("sampler", default=None)
_is_handing_over = ContextVar("is_handing_over", default=False)
_lock, _open_blocks = threading.Lock(), 0

_usual = FunctionType(
    _PYMC_CODE,
    _PYMC_SAMPLE.__globals__,
    _PYMC_SAMPLE.__name__,
    _PYMC_SAMPLE.__defaults__,
    _PYMC_SAMPLE.__closure__,
)
_usual.__kwdefaults__ = _PYMC_DEFAULTS


def _stand_in(draws: int = 1000, *, _choose: Any = None, **options: Any) -> Any:
    # This runs as the body of PyMC's function, so it can name nothing of this module.
    return _choose()(draws, **options)


def _chosen() -> Callable[..., Any]:
    return _sampler.get() or _usual


def _forget_after_fork() -> None:
    _sampler.set(None)  # A forked worker never reaches the end of the block that it began in.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)


@contextmanager
def routed_to(sampler: Callable[..., Any]) -> Iterator[None]:
    """Make this thread's calls of ``pm.sample`` go to another function.

    A library may hold PyMC's function under any name, so it is the function's body that changes.
    """
    global _open_blocks
    with _lock:
        if not _open_blocks:
            _PYMC_SAMPLE.__signature__ = PYMC_SIGNATURE
            _PYMC_SAMPLE.__kwdefaults__ = _PYMC_DEFAULTS | {"_choose": _chosen}
            _PYMC_SAMPLE.__code__ = _stand_in.__code__
        _open_blocks += 1
    token = _sampler.set(sampler)
    try:
        yield
    finally:
        _sampler.reset(token)
        with _lock:
            _open_blocks -= 1
            if not _open_blocks:
                _PYMC_SAMPLE.__code__ = _PYMC_CODE
                _PYMC_SAMPLE.__kwdefaults__ = dict(_PYMC_DEFAULTS)
                del _PYMC_SAMPLE.__signature__


@contextmanager
def not_routed() -> Iterator[None]:
    """Give this thread PyMC's own sampler, inside `routed_to` too."""
    token = _sampler.set(None)
    try:
        yield
    finally:
        _sampler.reset(token)


def hand_over(**options: Any) -> Any:
    """Call ``pm.sample`` for PyMC's own sampler."""
    token = _is_handing_over.set(True)
    try:
        with not_routed():
            return pm.sample(**options)
    finally:
        _is_handing_over.reset(token)


def handed_back() -> Callable[..., Any] | None:
    """Return PyMC's own sampler if `hand_over` has come back to this package.

    It does where a user has set ``pm.sample = pma.sample``.
    """
    return _usual if _is_handing_over.get() else None
