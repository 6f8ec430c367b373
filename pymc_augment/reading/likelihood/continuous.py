"""Continuous outcomes: a location and a scale, or a positive time or amount with a log link."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import AsymmetricLaplaceRV, WeibullBetaRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random import basic
from pytensor.tensor.variable import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.families.base import Family
from pymc_augment.families.pair import Pair
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.graph import Unreadable, Values
from pymc_augment.reading.likelihood import algebra, distributions
from pymc_augment.reading.likelihood.counts import log_link
from pymc_augment.reading.likelihood.distributions import read_distribution, reads
from pymc_augment.reading.likelihood.entries import Entries
from pymc_augment.reading.likelihood.links import Links
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.rebuilding import axes_of
from pymc_augment.reading.likelihood.refusals import Refusal
from pymc_augment.reading.limits import MOST_ROW_SCALES, MOST_SCALES, ROW_BY_ROW
from pymc_augment.reading.outcomes import Likelihood, Observations, Observed
from pymc_augment.tape.tape import ZERO

FORM, SCALE = "its shape", "its scale"
_RELIABLE = -12.0  # Below this, PyMC's log of one less a CDF has lost digits.


@dataclass(frozen=True, eq=False)
class Measurement(Likelihood):
    """Observations that may be censored at the given ``lower`` and ``upper``.

    `FORM` is the law's own parameter, such as ``nu``. Each value of it has an outcome of its own.

    Attributes
    ----------
    is_logged : bool
        The family gets the log of the outcome.
    """

    is_logged: bool = False

    linked = "a parameter"
    via_probability = False
    is_log_concave = True
    parts_censored: ClassVar[bool] = False
    of_many_forms: ClassVar[str] = ""

    def _flat_registers(
        self, rows: Observations, reader: Interpreter, name: str
    ) -> tuple[Array, Array]:
        """Return a parameter by row, as positive numbers times registers."""
        graph = self.shapes[name]
        reader.check_free_of_coordinates(graph, name)
        value = rows.spread(reader.read(graph))
        weight, gain = map(rows.flat, value.monomial(reader.recorder))
        # In a scale such as -log(p), the sign belongs to the sampled part.
        if (is_negated := (weight < 0) & reader.recorder.varies(gain)).any():
            gain = np.where(is_negated, reader.recorder.apply("sub", ZERO, gain), gain)
            weight = np.where(is_negated, -weight, weight)
        if (wrong := ~((weight > 0) & (weight < np.inf) & (gain != ZERO))).any():
            raise self.error(
                f"{name} is not positive and finite at row {wrong.argmax()}",
                "Correct that row's standard error or weight, or drop the row",
            )
        return weight.astype(float), gain

    def positive_by_row(self, rows: Observations, reader: Interpreter) -> list[Array]:
        return [self._flat_registers(rows, reader, name)[1] for name in self.shapes]

    def _sides(self, rows: Observations, y: Array, givens: Any) -> Array:
        """Return where each row's unseen outcome lies against the recorded one."""
        if "lower" not in givens:
            return np.zeros(y.size, np.int8)
        lower, upper = rows.flat(givens["lower"]), rows.flat(givens["upper"])
        if (wrong := ~((lower <= y) & (y <= upper) & (lower < upper))).any():
            row = wrong.argmax()
            raise self.error(
                f"row {row} is {y[row]}, which is not within its limits {lower[row]} and "
                f"{upper[row]}",
                "Record a censored row as its limit, and keep each lower limit below the upper",
            )
        return (y == upper).astype(np.int8) - (y == lower)

    def _checked(self, y: Any) -> Array:
        y = np.ravel(y).astype(float)
        if (wrong := ~np.isfinite(y) | (self.is_logged & (y <= 0))).any():
            raise self.error(
                f"row {wrong.argmax()} is {y[wrong][0]}, and it must be "
                + ("positive and finite" if self.is_logged else "finite"),
                "Correct or drop that row; a hurdle takes zeros",
            )
        return y

    def choose_rows(self, rows: Observations, reader: Interpreter) -> Array | None:
        """Sort the rows into an outcome for each `FORM`, and perhaps by their censoring."""
        if self.givens and rows.formula.names:
            raise Unreadable(
                rows.owned, f"sampled variables decide where '{rows.name}' is censored"
            )
        weight, gain = self._flat_registers(rows, reader, FORM)
        forms = reader.recorder.times(reader.recorder.constants(weight), gain)
        givens = {name: reader.values[graph] for name, graph in self.givens.items()}
        sides = self._sides(rows, self._checked(reader.values[self.observed]), givens)
        keys = 2 * forms + (sides != 0) * self.parts_censored
        distinct, which = np.unique(keys, return_inverse=True)
        if np.unique(forms).size > MOST_SCALES:
            raise Unreadable(
                rows.owned,
                f"the shape of '{rows.name}' differs among {np.unique(forms).size:,} sets of rows, "
                f"and the limit is {MOST_SCALES}{self.of_many_forms}",
            )
        rows.shape, rows.counts = (distinct // 2)[:, None], np.bincount(which).tolist()
        return np.argsort(which, kind="stable") if distinct.size > 1 else None

    def read_shapes(self, rows: Observations, reader: Interpreter, anchor: bool) -> None:
        pass

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        y, order = self._checked(data.y), slice(None) if rows.source is None else rows.source
        by_row = {"side": self._sides(rows, y, data.givens), **rows.by_row}
        y = np.log(y) if self.is_logged else y
        return [data._replace(y=y[order], by_row={k: own[order] for k, own in by_row.items()})]

    def magnitudes(self, family: Family, shape: Array) -> Array:
        return (1 + np.abs(family.y)) * (1 + shape[0])

    def doubts(self, values: Values, theirs: Array) -> Array | float:
        y = values[self.observed]
        at_limit = sum(np.ravel(y == values[graph]) for graph in self.givens.values())
        return np.where(at_limit, np.where(theirs > _RELIABLE, np.exp(-theirs), np.nan), 0.0)


class Weibull(Measurement):
    """Times with scale ``exp(eta)``."""

    outcome = "Weibull"


class Gamma(Measurement):
    """Amounts with mean ``exp(eta)``."""

    outcome = "gamma"
    of_many_forms = "; with mu and sigma it follows the mean, so pass alpha and beta=alpha / mu"


class Located(Measurement):
    """``eta`` plus a scale times an error, whose law the link names."""

    outcome = "continuous"
    parts_censored = True

    def read_shapes(self, rows: Observations, reader: Interpreter, anchor: bool) -> None:
        weight, gain = self._flat_registers(rows, reader, SCALE)
        scales, which = np.unique(gain, return_inverse=True)
        if reader.recorder.is_owned(scales).sum() > MOST_ROW_SCALES:
            raise reader.not_a_scale(self.shapes[SCALE], ROW_BY_ROW)
        rows.shape = np.hstack([rows.shape, np.tile(scales, (len(rows.shape), 1))])
        rows.by_row = {"known": 1 / weight, "which": which}

    def magnitudes(self, family: Family, shape: Array) -> Array:
        return np.abs(family.y) / family.unit(shape) + min(shape[0], 1e12)


class Heteroscedastic(Located):
    """The same, with a second predictor for the log of the scale."""

    joint = Pair
    is_log_concave = False

    def read_shapes(self, rows: Observations, reader: Interpreter, anchor: bool) -> None:
        rows.by_row = {"known": np.ones(rows.entries)}


def _located(
    rv: TensorVariable, values: distributions.Values, law: str, *parameters: Any
) -> Measurement:
    form, mu, sigma = map(pt.as_tensor_variable, parameters)
    predictors = Predictors(values)
    scale = Links(predictors, powers=True).form(Entries.whole(sigma))
    exponents = (atom.argument for atom in scale.atoms() if atom.kind == "exp")
    if len(scale.terms) == 1 and any(map(axes_of, exponents)) and _is_sampled(scale, values):
        log_scale = predictors.build(algebra.log(scale), sigma.ndim)
        return Heteroscedastic(rv, law, (mu, log_scale), {FORM: form})
    return Located(rv, law, (mu,), {FORM: form, SCALE: sigma})


def _is_sampled(scale: algebra.Form, values: distributions.Values) -> bool:
    """Say whether a variable of the model enters a product's exponential."""
    [monomial] = scale.terms
    atoms = (own for atom, _ in monomial if atom.kind == "exp" for own in atom.argument.atoms())
    leaves = [atom.argument.variable for atom in atoms if atom.kind == "leaf"]
    return any(variable in values for variable in ancestors(leaves, values))


@reads(basic.NormalRV, "Normal")
def _normal(rv: TensorVariable, values: distributions.Values, *parameters: Any) -> Measurement:
    return _located(rv, values, "normal", 1.0, *parameters)


@reads(basic.LogNormalRV, "LogNormal")
def _log_normal(rv: TensorVariable, values: distributions.Values, *parameters: Any) -> Likelihood:
    return replace(_located(rv, values, "normal", 1.0, *parameters), is_logged=True)


@reads(basic.StudentTRV, "StudentT")
def _student(rv: TensorVariable, values: distributions.Values, *parameters: Any) -> Likelihood:
    return _located(rv, values, "t", *parameters)


@reads(basic.CauchyRV, "Cauchy")
def _cauchy(rv: TensorVariable, values: distributions.Values, *parameters: Any) -> Likelihood:
    return _located(rv, values, "t", 1.0, *parameters)


@reads(basic.LaplaceRV, "Laplace")
def _laplace(rv: TensorVariable, values: distributions.Values, *parameters: Any) -> Likelihood:
    return _located(rv, values, "Laplace", 1.0, *parameters)


@reads(AsymmetricLaplaceRV, "AsymmetricLaplace")
def _quantile(rv: TensorVariable, values: distributions.Values, *parameters: Any) -> Likelihood:
    rate, kappa, mu = parameters
    return _located(rv, values, "Laplace", kappa, mu, pt.reciprocal(rate))


@reads(WeibullBetaRV, "Weibull")
def _weibull(
    rv: TensorVariable, values: distributions.Values, alpha: Any, scale: TensorVariable
) -> Likelihood:
    predictors = Predictors(values)
    form = Links(predictors, powers=True).form(Entries.whole(scale))
    eta = log_link(algebra.log(form), predictors, scale.ndim)
    return Weibull(rv, "log", (eta,), {FORM: pt.as_tensor_variable(alpha)}, is_logged=True)


@reads(basic.ExponentialRV, "Exponential")
def _exponential(rv: TensorVariable, values: distributions.Values, scale: Any) -> Likelihood:
    return _weibull(rv, values, 1.0, scale)


@reads(basic.GammaRV, "Gamma")
def _gamma(
    rv: TensorVariable, values: distributions.Values, *parameters: TensorVariable
) -> Likelihood:
    predictors, ndim = Predictors(values), max(own.ndim for own in parameters)
    links = Links(predictors, powers=True)
    alpha, scale = (links.form(Entries.whole(own)) for own in parameters)
    mean, (factors, size) = alpha * scale, alpha.as_term()
    odd = [atom for atom, power in factors if power % 2 and atom.kind != "exp"]
    if size > 0 and [a.argument.operation if a.kind == "leaf" else "" for a in odd] == ["Sign"]:
        mean /= algebra.single(odd[0])  # PyMC's sign of sigma, which is 1 where alpha is valid.
    eta = log_link(algebra.log(mean), predictors, ndim)
    return Gamma(rv, "log", (eta,), {FORM: predictors.build(alpha, ndim)}, is_logged=True)


@reads(CensoredRV)
def _censored(
    rv: TensorVariable, values: distributions.Values, *parameters: TensorVariable
) -> Likelihood:
    uncensored, lower, upper = parameters
    found = read_distribution(uncensored, values)
    is_skewed = isinstance(uncensored.owner.op, AsymmetricLaplaceRV)
    if not isinstance(found, Located | Weibull) or found.givens or is_skewed:
        raise Refusal(
            "it is censored, and the steps take that only around a Normal, LogNormal, StudentT, "
            "Cauchy, Laplace, Weibull or Exponential"
        )
    return replace(found, rv=rv, givens={"lower": lower, "upper": upper})
