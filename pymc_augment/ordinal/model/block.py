"""One regression in a PyMC model: moves its part of a point."""

import copy
from typing import Any, Self

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.special import logit

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.ordinal.jump.interweave import between_subjects, interweave
from pymc_augment.ordinal.jump.likelihood import arrange_rows, log_likelihood
from pymc_augment.ordinal.jump.prior import draw_sds, log_prior
from pymc_augment.ordinal.jump.sampler import JumpSampler
from pymc_augment.ordinal.jump.structures import NPO
from pymc_augment.ordinal.jump.values import read_values, write_values
from pymc_augment.ordinal.model.dependence import (
    SubjectEffects,
    find_subject_effects,
    own_variables,
)
from pymc_augment.ordinal.model.regression import Regression
from pymc_augment.reading.evaluate import evaluate, shared_inputs
from pymc_augment.reading.pickling import HoldsGraphs
from pymc_augment.variates.stream import new_stream


class CumulativeBlock(HoldsGraphs):
    """Reads a regression's state and offset from a point, and writes its next state."""

    def __init__(
        self, model: Any, name: str, regression: Regression, accelerate: bool, shift_effects: bool
    ) -> None:
        self.name, self.slots, self.start = name, regression.slots, regression.structures.start
        variables = own_variables(model, name, regression)
        self.values = {role: model.rvs_to_values[rv] for role, rv in variables.items()}
        outcome = model.named_vars[name]
        [self.offset] = model.replace_rvs_by_values([outcome.owner.inputs[-1]])
        self.effects = find_subject_effects(model, outcome) if shift_effects else []
        self._between: dict[str, tuple[Any, Any, Any]] = {}
        reached = set(ancestors([self.offset, *(g for each in self.effects for g in each.graphs)]))
        self.inputs = [value for value in model.value_vars if value in reached]
        self.offset_varies = bool(self.inputs or shared_inputs([self.offset]))
        self.row_count = len(regression.matrix)

        observed = model.rvs_to_values[outcome]
        codes, levels = evaluate([observed], {})[0], len(regression.levels)
        if shared_inputs([observed]) or not np.isin(codes, range(levels)).all():
            raise UnsupportedModelError(f"{name!r} needs fixed codes from 0 to {levels - 1}.")
        offset = None if self.offset_varies else self._offset_at({})
        probit = regression.link == "probit"
        rows, self.order = arrange_rows(regression.matrix, codes, levels, probit, offset)
        self.prior = regression.arrange_prior()
        self.sampler = JumpSampler(rows, self.prior, regression.structures, levels, accelerate)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The copy shares the model's graphs, so that it can still sample that model.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), sampler=copy.deepcopy(self.sampler, memo), _between={})
        return twin

    def update(self, point: dict[str, Any], rng: np.random.Generator, tune: bool) -> Array:
        """Replace this regression's entries of the point, and return the tally of its moves."""
        self.sampler.chain.stream[:] = new_stream(rng)
        self._read(point)
        self.sampler.draw(tune)
        for effects in self.effects:
            self._shift(effects, point, rng)
        self._write(point)
        return self.sampler.chain.tally

    def _shift(self, effects: SubjectEffects, point: dict[str, Any], rng: Any) -> None:
        """Interweave, unless the effects turn out to be slopes or to have no scale."""
        givens = {value: point[value.name] for value in self.inputs}
        current = givens[effects.value]
        givens[effects.value] = np.zeros_like(current)
        at_zero, subject, mean, sd = evaluate([self.offset, *effects.graphs], givens)
        [at_one] = evaluate([self.offset], givens | {effects.value: np.ones_like(current)})
        if len(current) < 2 or len(subject) != self.row_count:
            return
        row_slopes, slopes = at_one - at_zero, np.ones(len(current))
        slopes[subject] = row_slopes
        if not (np.abs(slopes[subject] - row_slopes) < 1e-9 * np.abs(row_slopes)).all():
            return
        chain, sds, subject = self.sampler.chain, self.sampler.typical_sds, subject[self.order]
        known, columns, design = self._between.get(effects.value.name, (None, None, None))
        if not np.array_equal(known, subject) or design.shape[1] != len(current):
            columns, design = between_subjects(chain.rows.design, subject, len(current))
            self._between[effects.value.name] = subject, columns, design
        change = interweave(chain, sds, columns, design / (slopes * sd), (current - mean) / sd, rng)
        point[effects.value.name] = (current + sd * change).astype(current.dtype)

    def check_against(self, model: Any, point: dict[str, Any]) -> None:
        """Refuse unless the moves' target changes as the model's logp does, over a few points."""
        rvs = [model.values_to_rvs[value] for value in self.values.values()]
        logp = model.logp([*rvs, model.named_vars[self.name]], jacobian=False)
        rng, point, gaps = np.random.default_rng(0), dict(point), []
        allowed = np.isfinite(self.prior.log_weights)
        reach = np.maximum(np.abs(self.prior.low), np.abs(self.prior.high))[1:, None]
        spread = np.minimum(self.prior.scale[1:, None], 1 / reach) / len(reach) ** 0.5
        spread = np.broadcast_to(spread, self.slots.shape)[self.slots]
        for kinds in (self.start, self.start, np.where(allowed[1:, NPO], NPO, self.start)):
            slots = spread * rng.normal(size=len(spread))
            cutpoints = rng.normal(size=self.slots.shape[1]) / 2
            # Equal sds of half the limit, whose log density is constant.
            drawn = {"structure": kinds, "coefficients": slots, "cutpoints": cutpoints}
            self._store(point, drawn | {"coef_sigma": np.zeros_like(slots)})
            self._read(point)
            own = self._log_target(slots)
            gaps.append(evaluate([logp], {v: point[v.name] for v in model.value_vars})[0] - own)
        tolerance = 1e3 * np.finfo(self.values["cutpoints"].dtype).eps ** 0.75 * (10 + abs(own))
        if not np.ptp(gaps) < max(tolerance, 1e-6):
            raise UnsupportedModelError(
                f"The logp of {self.name!r} is not the one that CumulativeRegression made, or is "
                "not finite at the start. Undo any change to its variables, and check the offset."
            )

    def _log_target(self, slots: Array) -> float:
        """Return the log density of all the slots, given sds of half any hyperprior's limit."""
        structure, increments = self.sampler.chain.state
        scale = np.r_[self.prior.scale[0], self.prior.scale[1:] / (1 + self.prior.hyperprior)]
        used = np.where(structure == NPO, increments.shape[1], structure)[1:, None]
        unused = (np.arange(increments.shape[1]) >= used)[self.slots]
        sds = scale[1 + np.nonzero(self.slots)[0]]
        spare = -0.5 * (slots / sds) ** 2 - np.log(sds * np.sqrt(2 * np.pi))
        given_sds = self.prior._replace(scale=scale, hyperprior=False)
        likelihood = log_likelihood(self.sampler.chain.rows, increments)
        return log_prior(given_sds, structure, increments) + likelihood + spare[unused].sum()

    def _offset_at(self, point: dict[str, Any]) -> Array:
        [offset] = evaluate([self.offset], {v: point[v.name] for v in self.inputs})
        if np.size(offset) not in (1, self.row_count) or not np.isfinite(offset).all():
            raise ValueError(
                f"The offset of {self.name!r} must be finite, with one value for each of the "
                f"{self.row_count} rows. Check the data that it is made from."
            )
        return np.broadcast_to(offset, self.row_count)

    def _read(self, point: dict[str, Any]) -> None:
        if self.offset_varies:
            self.sampler.set_offset(self._offset_at(point)[self.order])
        state, first = self.sampler.chain.state, self.sampler.expansion.first
        given = {role: point[variable.name] for role, variable in self.values.items()}
        state.structure[1:] = given.get("structure", self.start)
        slots, cutpoints = (np.array(given[role], float) for role in ("coefficients", "cutpoints"))
        if not read_values(self.prior, first, state, slots, cutpoints):
            raise ValueError(
                f"'{self.name}_structure' is {state.structure[1:]}, which its prior rules out. "
                "Start it at 0, 1 or 2 as structure= allows, with factors whole and interactions "
                "in their hierarchy."
            )

    def _write(self, point: dict[str, Any]) -> None:
        state, stream = self.sampler.chain.state, self.sampler.chain.stream
        expansion, sds = self.sampler.expansion, self.sampler.sds
        slots, cutpoints = np.empty(len(expansion.column) - sds.shape[1]), np.empty(sds.shape[1])
        new = {"structure": state.structure[1:], "coefficients": slots, "cutpoints": cutpoints}
        if self.prior.hyperprior:
            draw_sds(self.prior, *state, sds, stream)
            shares = (sds / self.prior.scale[:, None])[1:][self.slots]
            new["coef_sigma"] = logit(np.minimum(shares, 1 - 1e-15))
        write_values(self.prior, expansion.first, state, sds, slots, cutpoints, stream)
        self._store(point, new)

    def _store(self, point: dict[str, Any], new: dict[str, Array]) -> None:
        for role, variable in self.values.items():
            point[variable.name] = new[role].astype(variable.dtype)
