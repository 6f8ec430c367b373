"""Any likelihood whose rows are independent, from programs for their log densities.

It has no augmentation. Differences give its derivatives, which only shape proposals.
"""

import copy
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, copying, together
from pymc_augment.compiling import Array
from pymc_augment.families.base import Family, Joint, Section
from pymc_augment.tape.rows import RowProgram

_LADDER = 10.0 ** np.arange(-9, 9.1, 0.5)  # The steps in a predictor that are tried.
_SAMPLED_ROWS = 24
_FINE, _COARSE = 1e-3, 0.3  # In units of a predictor.
_CONVEX_SHARE = 0.5  # Of the squared slope, whose mean over outcomes is the information.
_FAR = 40.0, 80.0  # Between these, a likelihood that does not vanish has settled.


class General(Family):
    """The family of one predictor, the ``number``-th of ``count``, given the others.

    Rows take different branches of a density, as censored ones do. Each kind has a program.

    Attributes
    ----------
    every : ndarray
        With several predictors, room for them all. `Rows.conditioning` fills it.
    """

    def __init__(
        self, programs: Sequence[RowProgram], shape: Array, number: int = 0, count: int = 1
    ) -> None:
        self.programs, self.shape, self.number, self.count = programs, shape, number, count
        self.y = np.zeros(sum(program.rows.size for program in programs))
        self.every = np.zeros((count, 1, self.rows * (count > 1)))
        work = sum(program.work * program.rows.size for program in programs) / max(self.rows, 1)
        self.cost = costs.Row(np.inf, work + (costs.SCALAR if len(programs) > 1 else 0))

    def take(self, rows: Array | slice) -> Self:
        part, chosen = copy.copy(self), np.arange(self.rows)[rows]
        programs = (program.take(chosen) for program in self.programs)
        part.programs = [program for program in programs if program.rows.size]
        # A slice keeps the other predictors shared with the whole.
        part.y, part.every = self.y[rows], self.every[..., rows] if self.count > 1 else self.every
        return part

    def weighing(self, eta: Array, shape: Array, out: Array) -> Call:
        """Return `evaluating` for predictors x candidates x rows."""
        return together([program.calling(eta, shape, out) for program in self.programs])

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        if self.count == 1:
            return self.weighing(eta[None], shape, out)
        if len(eta) > 1:
            raise ValueError("Given the other predictors, a family weighs one candidate at a time.")
        every = np.empty(self.every.shape)
        sources = [eta if k == self.number else self.every[k] for k in range(self.count)]
        return together([*map(copying, sources, every), self.weighing(every, shape, out)])

    def at(self, eta: Array, shape: Array) -> Array:
        """Return candidates x rows of log likelihoods, for predictors x candidates x rows."""
        out = np.empty(eta.shape[1:])
        shapes = np.ascontiguousarray(np.broadcast_to(shape, (len(out), shape.shape[1])))
        self.weighing(np.ascontiguousarray(eta), shapes, out)()
        return out

    def outcomes(self) -> Array:
        table = np.zeros((self.rows, 1 + max(len(program.data) for program in self.programs)))
        for program in self.programs:
            table[program.rows, 0] = (
                hash((program.code.tobytes(), program.numbers.tobytes())) % 2**40
            )
            data = np.nan_to_num(program.data.T, nan=-1e140, posinf=1e150, neginf=-1e150)
            table[program.rows, 1 : 1 + len(program.data)] = data
        return table

    def _with_others(self, eta: Array) -> Array:
        if self.count == 1:
            return eta[None]
        every = np.repeat(self.every, len(eta), axis=1)
        every[self.number] = eta
        return every

    def open_sides(self) -> tuple[Array, Array]:
        far = np.outer([-1, 1], _FAR).reshape(4, 1) + np.zeros(self.rows)
        values = self.at(self._with_others(far), self.shape[None])
        with np.errstate(invalid="ignore"):
            return np.abs(values[0] - values[1]) < 1e-9, np.abs(values[2] - values[3]) < 1e-9

    def units(self, eta: Array, shape: Array) -> Array:
        """Return how far each predictor moves before a typical row's log density bends by one.

        ``eta`` is predictors x candidates x rows, of which the first candidate counts.
        """
        some = np.arange(0, self.rows, 1 + self.rows // _SAMPLED_ROWS)
        part, here, found = self.take(some), eta[:, :1, some], []
        for number in range(self.count):
            moved = np.repeat(here, 1 + 2 * _LADDER.size, axis=1)
            moved[number] += np.r_[0, _LADDER, -_LADDER][:, None]
            middle, above, below = np.split(part.at(moved, shape[:1]), [1, 1 + _LADDER.size])
            with np.errstate(invalid="ignore"):
                bends = np.nan_to_num(np.abs(above + below - 2 * middle), nan=np.inf, posinf=np.inf)
            is_bent = np.minimum(bends[:, np.isfinite(middle[0])], 3).sum(axis=1) > some.size / 2
            found.append(_LADDER[max(is_bent.argmax() - 1, 0)] if is_bent.any() else 1.0)
        return np.array(found)

    def steps(self, eta: Array, shape: Array, second: Array | None = None) -> tuple[Any, Any]:
        unit = self.units(self._with_others(eta[:1]), shape)[self.number]
        return _FINE * unit, _COARSE * unit

    def derivatives(self, eta: Array, shape: Array) -> tuple[Array, Array]:
        """A convex row gets a little curvature, or its quadratic would rise without end."""
        slope, curvature = super().derivatives(eta, shape)
        return slope, np.where(curvature > 0, curvature, _CONVEX_SHARE * slope**2)

    def reach(self, eta: Array) -> float:
        unit = self.units(self._with_others(eta[None]), self.shape[None])[self.number]
        return max(
            unit, min(100 * unit, 1.0)
        )  # Large counts bend soon, and are still on a log scale.


class Rows(Joint):
    """The joint likelihood of some runs of rows, each with a `General` family a predictor."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self._sections: list[list[General]] = [list(s.families) for s in sections]  # type: ignore[arg-type]
        ends = np.cumsum([0, *(first.rows for first, *_ in self._sections)]).tolist()
        self._spans = [slice(*span) for span in pairwise(ends)]
        self.rows, self.cost = ends[-1], self._sections[0][0].cost

    def take(self, rows: Array | slice) -> Self:
        chosen, sections = np.arange(self.rows)[rows], []
        for families, span in zip(self._sections, self._spans, strict=True):
            if (own := chosen[(span.start <= chosen) & (chosen < span.stop)] - span.start).size:
                at = slice(own[0], own[-1] + 1) if isinstance(rows, slice) else own
                sections.append(Section([family.take(at) for family in families]))
        return type(self)(sections)

    def outcomes(self) -> Array:
        [(first, *_)] = self._sections
        return first.outcomes()

    def evaluating(self, eta: Array, shape: Array | None, out: Array) -> Call:
        calls = []
        for (first, *_), span in zip(self._sections, self._spans, strict=True):
            own = first.shape[None] if shape is None else shape
            calls.append(first.weighing(eta[..., span], own, out[:, span]))
        return together(calls)

    def conditioning(self, eta: Array, number: int, offset: Array) -> Call:
        return together(
            [
                copying(eta[other, 0, span], families[number].every[other])
                for families, span in zip(self._sections, self._spans, strict=True)
                for other in range(len(eta))
            ]
        )

    def derivatives(
        self, eta: Array, shape: Array, pairs: list[tuple[int, int]]
    ) -> tuple[Array, list[Array]]:
        [(first, *_)] = self._sections
        units = first.units(eta, shape)
        fine, coarse = (np.diag(share * units)[:, :, None, None] for share in (_FINE, _COARSE))

        def mean(rows: Array) -> Array:
            return np.nan_to_num(rows.mean(axis=0), posinf=0, neginf=0)

        with np.errstate(invalid="ignore", over="ignore"):
            rises = [mean(first.at(eta + by, shape) - first.at(eta - by, shape)) for by in fine]
            slopes, curvatures = np.array(rises) / (2 * _FINE * units[:, None]), []
            if pairs:
                middle = first.at(eta, shape)

                def bend(by: Array) -> Array:
                    return mean(2 * middle - first.at(eta + by, shape) - first.at(eta - by, shape))

                alone = [bend(by) for by in coarse]
                for k, t in pairs:
                    both = (
                        alone[k]
                        if k == t
                        else (bend(coarse[k] + coarse[t]) - alone[k] - alone[t]) / 2
                    )
                    curvatures.append(both / (_COARSE**2 * units[k] * units[t]))
        return slopes, curvatures

    def margins(self, slopes: list[Array]) -> Iterator[Array]:
        [families] = self._sections
        for family, own in zip(families, slopes, strict=True):
            may_fall, may_rise = family.open_sides()
            yield np.vstack([own[~may_fall], -own[~may_rise]])
