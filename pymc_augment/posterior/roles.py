"""What each entry of a regression's state does."""

from collections import Counter
from functools import cached_property

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import CONSTANT, Loadings
from pymc_augment.gaussian.scan import CENTRE
from pymc_augment.gaussian.shrunk import ShrunkColumns
from pymc_augment.gaussian.tape import ZERO
from pymc_augment.posterior.description import Description, registers_of

_MOST_GLOBAL_SCALES = 16


class Roles:
    """Facts that follow from a description alone.

    Attributes
    ----------
    shape_hypers, cut_hypers, scale_hypers : list of int
        The hyperparameters behind any family's shape, those behind cut-points, and all the others,
        apart from the `tied` ones.
    latent_cuts : list of int
        The `cut_hypers`, if they can move with the latents. Under weights they cannot.
    tied : frozenset
        The `Inner` hyperparameters that no sweep moves. Of these, `local` ones are in a batch, and
        `prior_hypers` reach no row.
    shrunk, global_scales : list
        The `ShrunkColumns`, and the hyperparameters behind their effects that are in no unit.
    attended : frozenset
        Those that are left to the moves of their own field or shrunk columns.
    offset_hypers : list of int
        The inner ones that multiply no coordinate, so that one Gaussian fit can hold them too.
    idle : ndarray
        The coordinates that reach no row: those of a group without data, or that pad a level.
    is_static : bool
        The predictor is one fixed, dense function of the state.
    """

    def __init__(self, description: Description) -> None:
        self._description, predictors = description, description.predictors
        self._behind = behind = description.tape.hypers_behind
        inner, moving = description.inner, description.tape.moving
        shaping = [behind(outcome.shape) for outcome in description.outcomes]
        cutting = [behind(o.cutpoints) for o in description.outcomes if o.cutpoints is not None]
        blocks = [block for p in predictors for block in (p.loadings, *p.groups)]
        reaching = [behind(registers_of(block)) for block in blocks]
        self._uses = Counter(h for hypers in (*reaching, *shaping) for h in hypers)
        self.local = frozenset(hyper for own in inner.local for hyper in own.tolist())
        self._entangled = inner.entangled
        self.tied = inner.hypers - self.collapsed
        designing = inner.links.union(*(behind(m.gain) for p in predictors for m in p.moving))
        self.prior_hypers = self.tied - self._uses.keys() - designing
        self.cut_hypers = sorted(frozenset().union(*cutting) - self.tied)
        self.is_rough = any(f.is_rough for o in description.outcomes for f in o.families)
        self.latent_cuts = [] if self.is_rough else self.cut_hypers
        self.shape_hypers = sorted(frozenset().union(*shaping, *cutting) - self.tied)
        fields = (b for b in blocks if isinstance(b, Factor) and b.links is not None)
        attended = {h for block in fields for h in self.private_hypers(registers_of(block))}
        self.shrunk = [block for block in blocks if isinstance(block, ShrunkColumns)]
        in_units = {hyper for own in self.shrunk for hyper in own.units.hypers[0].tolist()}
        sharing = Counter(h for own in self.shrunk for h in behind(registers_of(own)) - in_units)
        self.global_scales = sorted(sharing) if len(sharing) <= _MOST_GLOBAL_SCALES else []
        attended |= {h for h in self.global_scales if sharing[h] == self._uses[h]} - inner.entangled
        self.attended = frozenset(attended | in_units)
        others = frozenset(range(description.hypers)) - set(self.shape_hypers) - self.attended
        self.scale_hypers = sorted(others - self.tied)
        scaling = (behind(p.loadings.gain[p.loadings.coordinate != CONSTANT]) for p in predictors)
        self.offset_hypers = sorted(
            inner.hypers.difference(self._entangled, self.prior_hypers, *scaling)
        )
        self.is_static = not (
            others.difference(self.offset_hypers)
            or description.design_moves
            or any(p.groups or p.moving_offset or p.moving for p in predictors)
            or any(moving[p.loadings.gain].any() for p in predictors)
        )
        used = np.zeros(description.prior.kind.size, bool)
        for predictor in predictors:
            _, coordinate, gain, weight = predictor.loadings
            used[coordinate[(coordinate != CONSTANT) & (weight != 0) & (gain != ZERO)]] = True
            for group in predictor.groups:
                reaches = (group.gain != ZERO).any(axis=0) if isinstance(group, Factor) else ...
                used[group.coordinates[reaches]] = True
        self.idle = np.flatnonzero(~used)

    def private_hypers(self, gain: Array) -> list[int]:
        """Return the hyperparameters that reach the rows through one block's ``gain`` alone."""
        return sorted(h for h in self._behind(gain) - self._entangled if self._uses[h] == 1)

    @cached_property
    def collapsed(self) -> set[int]:
        """The hyperparameters that can be drawn with their block integrated out."""
        blocks = [b for p in self._description.predictors for b in (p.loadings, *p.groups)]
        gains = [registers_of(block) for block in blocks if isinstance(block, Loadings | Factor)]
        return {hyper for gain in gains for hyper in self.private_hypers(gain)}

    @property
    def shared_scales(self) -> set[int]:
        """The `scale_hypers` of several blocks, which no sweep integrates out."""
        return set(self.scale_hypers) - self.collapsed

    @cached_property
    def gains(self) -> tuple[Array, Array]:
        """The distinct pairs of a coordinate and a register that multiplies it."""
        pairs = [np.empty((2, 0), np.int64)]
        for predictor in self._description.predictors:
            loadings = predictor.loadings
            pairs.append(np.stack([loadings.coordinate, loadings.gain])[:, loadings.weight != 0])
            for group in predictor.groups:
                every = np.broadcast_arrays(group.coordinates, group.gain)
                pairs.append(np.reshape(every, (2, -1)))
        for centres in (own.bank.table[CENTRE] for own in self.shrunk):
            pairs.append(np.stack([np.full(centres.size, CONSTANT), centres]))
        coordinates, gains = np.concatenate(pairs, axis=1)
        span = self._description.tape.registers.size
        distinct = np.unique((coordinates * span + gains)[gains != ZERO])
        return distinct // span, distinct % span

    @property
    def has_offset(self) -> bool:
        """Whether the predictor is ever other than zero where the coordinates are."""
        return any(
            p.moving_offset or p.offset.any() or (p.loadings.coordinate == CONSTANT).any()
            for p in self._description.predictors
        )
