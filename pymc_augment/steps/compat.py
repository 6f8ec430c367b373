"""What differs between PyMC 5 and 6, and the little that we read of their internals."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column


class ChainStep(BlockedStep):
    """A step with one hook, `start_chain`, however PyMC announces a new chain."""

    tune = True
    _shown: ClassVar[dict[str, str]]  # The progress bar's statistics, with their headers.

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # PyMC's version keeps the whole model for pickling, and the step needs none of it.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The copy keeps the model's own variables, so that it can still sample that model.
        twin = object.__new__(type(self))
        state = copy.deepcopy({**vars(self), "vars": None}, memo)
        twin.__setstate__({**state, "vars": list(self.vars)})
        return twin

    def __copy__(self) -> Self:
        return self.__deepcopy__({})

    @property
    def stats_dtypes(self) -> list[dict[str, type]]:
        """The statistics' types."""
        return [{stat: kind for stat, (kind, _) in self.stats_dtypes_shapes.items()}]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list]]:
        styles = {s: "d" if k is int else "0.2f" for s, (k, _) in self.stats_dtypes_shapes.items()}
        columns = [
            TextColumn(f"{{task.fields[{stat}]:{styles[stat]}}}", table_column=Column(top, ratio=1))
            for stat, top in self._shown.items()
            if stat in styles
        ]
        return columns, {stat: [0] * n_chains for stat in styles}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict]]:
        return (dict,)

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
