"""A likelihood's observed rows, checked and handed to a family."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.families.base import Family
from pymc_augment.gaussian.tape import ZERO
from pymc_augment.reading.affine.flatten import entries_of
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.formula import Formula
from pymc_augment.reading.graph import Point, Unreadable, quoted
from pymc_augment.reading.lasting import is_whole, switches
from pymc_augment.reading.likelihood import Likelihood
from pymc_augment.reading.limits import MOST_EXPANDED_ROWS, check_levels


@dataclass(frozen=True)
class Observed:
    """What a family is built from. For a softmax, ``y`` counts one class."""

    name: str
    y: Array
    trials: Array
    shape: Array
    nu: float


FamilyTable: TypeAlias = Mapping[tuple[str, str], Callable[[Observed], Family]]
"""A step's family for each pair of outcome and link."""

SOFTMAX = ("categorical", "multinomial")


def accepts(table: FamilyTable, likelihood: Likelihood) -> bool:
    """Say whether a step has a family for a likelihood, if need be with a row for each trial."""
    outcome, link = likelihood.outcome, likelihood.link
    return (outcome, link) in table or (outcome == "binomial" and ("binary", link) in table)


class Rows:
    """One likelihood, read.

    Attributes
    ----------
    predictors : list of Affine
        One vector, or one for each class.
    owned : frozenset
        The step's variables that enter it.
    source : ndarray or None
        The model's row behind each row here, if some were dropped or repeated.
    shape, cutpoints
        The registers of `Outcome`.
    """

    def __init__(
        self, likelihood: Likelihood, table: FamilyTable, reader: Interpreter, anchor: bool
    ) -> None:
        self.likelihood, self.name = likelihood, likelihood.rv.name
        outcome, link, values = likelihood.outcome, likelihood.link, reader.values
        self.owned = reader.owned_in(likelihood.eta, likelihood.cutpoints, likelihood.dispersion)
        self._expanded = (outcome, link) not in table
        self._make = table["binary" if self._expanded else outcome, link]
        graphs = {"y": likelihood.rv, "trials": likelihood.trials}
        graphs["nu"] = likelihood.dispersion if link == "t" else None
        self._keys = [key for key, graph in graphs.items() if graph is not None]
        self.formula = Formula(reader.graph, [graphs[key] for key in self._keys], values)

        y, eta = np.asarray(values[likelihood.rv]), reader.read(likelihood.eta)
        reader.check_gaps(likelihood.eta)
        self._check_lasting(reader)
        self._batch = y.shape[:-1] if outcome == "multinomial" else y.shape
        self.source: Array | None = None
        self.shape = np.empty(0, int)
        self.cutpoints: Array | None = None
        self.unanchored: list[Affine] = []
        if outcome in SOFTMAX:
            self._levels = eta.shape[-1]
            check_levels(self.name, self._levels, y.size)
            whole = self._spread(eta.without_common_terms(), (*self._batch, self._levels))
            self.predictors = [one.view(np.ravel) for one in whole.unstack(-1)]
            return
        eta = self._spread(eta, self._batch).view(lambda array: array.reshape(-1))
        self._levels = 2
        self.source = self._choose_rows(y.ravel(), reader)
        self.predictors = [eta if self.source is None else eta.take(self.source)]
        self.unanchored = list(self.predictors)
        if likelihood.cutpoints is not None:
            self._read_cutpoints(reader, anchor)
        elif outcome == "negative_binomial":
            self.shape = reader.registers(likelihood.dispersion, "alpha").reshape(1)

    def _spread(self, eta: Affine, shape: tuple[int, ...]) -> Affine:
        try:
            np.broadcast_to(np.broadcast_to(0, eta.shape), shape)
        except ValueError:
            raise self._error(
                f"its predictor has shape {eta.shape} but its data have shape {shape}",
                "Make them match; after pm.set_data, set the outcome as well as the design",
            ) from None
        return eta.broadcast(shape)

    def _error(self, cause: str, remedy: str) -> UnsupportedModelError:
        return UnsupportedModelError(f"Cannot augment '{self.name}': {cause}. {remedy}.")

    def _check_lasting(self, reader: Interpreter) -> None:
        """Refuse rows that another point could switch off or on, or give a fraction of a trial."""
        graph, values, found = reader.graph, reader.values, self.likelihood
        if behind := switches(graph, values, found.eta):
            what = "the mean" if found.link == "log" else "a probability"
            raise Unreadable(
                self.owned,
                f"{quoted(behind)} may turn {what} of '{self.name}' to zero in some rows",
            )
        if found.outcome == "binomial" and not is_whole(graph, values, found.trials):
            raise Unreadable(
                self.owned, f"the number of trials of '{self.name}' is not always a whole number"
            )

    def _choose_rows(self, y: Array, reader: Interpreter) -> Array | None:
        likelihood = self.likelihood
        if self._expanded:
            trials = self._flat(reader.values[likelihood.trials])
            if self.formula.names or trials.sum() > MOST_EXPANDED_ROWS:
                raise Unreadable(
                    self.owned,
                    f"'{self.name}' needs a latent for each of its trials, and they are sampled, "
                    f"missing or more than {MOST_EXPANDED_ROWS:,}; a logit with PolyaGammaStep "
                    "does not",
                )
            return np.repeat(np.arange(y.size), np.maximum(trials, 0))
        if likelihood.link != "log":
            return None
        unexposed = np.isneginf(self._flat(reader.values[likelihood.eta]))
        if (impossible := unexposed & (y > 0)).any():
            raise self._error(
                f"row {impossible.argmax()} has a positive count but zero exposure",
                "Correct the exposure, or drop the row",
            )
        return np.flatnonzero(~unexposed) if unexposed.any() else None

    def _flat(self, values: Any) -> Array:
        return np.broadcast_to(values, self._batch).ravel()

    def _read_cutpoints(self, reader: Interpreter, anchor: bool) -> None:
        """Read the cut-points, and if the first is free by itself, move it into the predictor."""
        recorder, graph = reader.recorder, self.likelihood.cutpoints
        self._levels = np.size(reader.values[graph]) + 1
        check_levels(self.name, self._levels, self.predictors[0].size)
        self.shape = self.cutpoints = np.array(reader.registers(graph, "the cut-points"))
        if not anchor or not recorder.is_owned(self.cutpoints[0]):
            return
        cutpoints = reader.read(graph)
        first = cutpoints.view(lambda array: array[0, ...]).scaled(-1.0)
        entries = entries_of(cutpoints + first, recorder)
        gains, which = np.unique(entries.gain, return_inverse=True)
        weights = np.zeros((cutpoints.size, gains.size))
        np.add.at(weights, (entries.target, which), entries.weight)
        products = recorder.apply("mul", recorder.constants(weights), gains)
        gaps = np.array([recorder.total(row[row != ZERO]) for row in products])
        if recorder.hypers_behind(self.cutpoints[:1]) - recorder.hypers_behind(gaps):
            shift = Affine.of_registers(self.cutpoints[0, ...]).scaled(-1.0)
            self.shape, self.predictors = gaps, [self.predictors[0] + shift]

    def observe(self, point: Point, registers: Array) -> tuple[list[Family], Array | None]:
        """Return the families at a point, and for a softmax the counts, classes x rows."""
        data = dict(zip(self._keys, self.formula(point), strict=True))
        y, outcome = np.asarray(data["y"]), self.likelihood.outcome
        nu = float(data.get("nu", np.inf))
        if not nu > 0:
            raise self._error(f"its link has nu = {nu}", "Give it a positive nu")
        trials = self._flat(data.get("trials", 1))
        if outcome in SOFTMAX:
            counts = self._counts(y, trials)
            trials = counts.sum(axis=0)
            empty = np.empty(0)
            return [self._make(Observed(self.name, c, trials, empty, nu)) for c in counts], counts
        y, trials = y.ravel(), trials.astype(np.int64)
        if outcome == "binomial" and self.formula.names:
            # The model's own start may have too few trials, and ``initvals`` mend that. The guard
            # refuses a chain that really starts there.
            trials = np.maximum(trials, y.astype(np.int64))
        if outcome in ("binary", "ordered"):
            self._check_labels(y)
        else:
            self._check_counts(y, trials if outcome == "binomial" else np.inf)
        y = y.astype(np.int64)
        if self._expanded:
            assert self.source is not None
            within = np.arange(self.source.size) - (np.cumsum(trials) - trials)[self.source]
            y, trials = (within < y[self.source]).astype(np.int64), np.ones_like(within)
        elif self.source is not None:
            y, trials = y[self.source], trials[self.source]
        return [self._make(Observed(self.name, y, trials, registers[self.shape], nu))], None

    def _counts(self, y: Array, trials: Array) -> Array:
        if self.likelihood.outcome == "multinomial":
            self._check_counts(y.ravel(), np.inf)
            counts = np.ascontiguousarray(y.reshape(-1, self._levels).T, np.int64)
            if not self.formula.names and (wrong := counts.sum(axis=0) != trials).any():
                row = wrong.argmax()
                raise self._error(
                    f"the counts of row {row} add up to {counts[:, row].sum()}, but n is "
                    f"{trials[row]}",
                    "Correct that row, or give each row its own n",
                )
            return counts
        self._check_labels(y.ravel())
        return (y.ravel() == np.arange(self._levels)[:, None]).astype(np.int64)

    def _check_labels(self, y: Array) -> None:
        wrong = ~((y >= 0) & (y < self._levels) & (y == np.floor(y.astype(float))))
        if wrong.any():
            from_one = y.min() >= 1 and y.max() == self._levels
            raise self._error(
                f"row {wrong.argmax()} has the label {y[wrong.argmax()]}, outside its "
                f"{self._levels} levels 0 to {self._levels - 1}",
                "The labels seem to start at 1, so subtract 1"
                if from_one
                else "Code the labels from 0, with a level (or one more cut-point) for each",
            )

    def _check_counts(self, y: Array, most: Array | float) -> None:
        wrong = ~((y >= 0) & (y <= most) & (y == np.floor(y.astype(float))))
        if wrong.any():
            raise self._error(
                f"row {wrong.argmax()} has the count {y[wrong.argmax()]}, which is negative, "
                "fractional or more than its trials",
                "Correct that row",
            )
