"""What differs between PyMC 5 and 6, and the little that we read of their internals."""

import inspect
from abc import abstractmethod
from typing import Any, Self

from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator


class ChainStep(BlockedStep):
    """A step with one hook, `start_chain`, however PyMC announces a new chain."""

    tune = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # PyMC's version keeps the whole model for pickling, and the step needs none of it.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {}

    @abstractmethod
    def start_chain(self) -> None:
        """Forget all that an earlier chain tuned."""

    def set_rng(self, rng: Any) -> None:
        """Start a chain, as PyMC 5 does."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain, as PyMC 6 does."""
        self.set_rng(rng)

    def reset_tuning(self) -> None:
        """Tune afresh. PyMC calls ``stop_tuning`` before the first draw if there is no tuning."""
        self.tune = True
        self.start_chain()


def cores_per_chain() -> int:
    """Return the cores that the running ``pm.sample`` gives this chain, or 1 outside of one.

    PyMC divides ``cores`` among the chains that run at once, but tells only BLAS. So the share
    is read from the frame that called the step: a worker's, or that of ``pm.sample`` itself.
    """
    frame = inspect.currentframe()
    while frame is not None:
        where = frame.f_globals.get("__name__"), frame.f_code.co_name
        if where == ("pymc.sampling.parallel", "run"):
            return getattr(frame.f_locals.get("self"), "_blas_cores", None) or 1
        if where == ("pymc.sampling.mcmc", "sample"):
            return frame.f_locals.get("num_blas_cores_per_worker") or 1
        frame = frame.f_back
    return 1
