"""From layouts over recorded registers to predictors over a tape's."""

from collections.abc import Sequence

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Group, Predictor
from pymc_augment.compiling import Array
from pymc_augment.entries import PADDING
from pymc_augment.gaussian.design import Design, tile_bounds
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.links import plan_assembly
from pymc_augment.gaussian.moving import follow
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.layout.units import build_shrunk, companions_of
from pymc_augment.tape.tape import ONE, Tape

Offsets = list[tuple[slice, Array, Array]]


def build_predictors(
    layouts: Sequence[Layout],
    lengths: Sequence[int],
    tape: Tape,
    number: Array,
    size: int,
    hypers: int,
) -> tuple[list[Predictor], int]:
    """Return the predictors, and the count of coordinates with those that pad a level.

    ``lengths`` are the outcomes' rows, and ``number`` gives each recorded register's on the tape.
    """
    bounds = tile_bounds(lengths, max(layout.columns.count for layout in layouts))
    values, varies = tape.memory[number], (tape.moving | (tape.ancestry.ids != 0))[number]
    predictors: list[Predictor] = []
    designs: list[Design] = []
    for layout in layouts:
        design, loadings, moving = layout.columns.pack(bounds, values, varies, number)
        if not moving:
            designs.append(design := next((d for d in designs if d.equals(design)), design))
        groups: list[Group] = []
        for n, group in enumerate(layout.groups):
            coordinates, lacking = group.coordinates.copy(), group.coordinates == PADDING
            coordinates[lacking] = size + np.arange(lacking.sum())
            size += int(lacking.sum())
            gain = number[group.gain].astype(np.uint32)
            group = group._replace(coordinates=coordinates.astype(np.uint32), gain=gain)
            if isinstance(group, Factor) and coordinates.shape[1] <= 2**16:
                # Every pass over the rows reads the levels, so a narrow type saves time.
                group = group._replace(level=group.level.astype(np.uint16))
            if isinstance(group, Factor) and group.links is not None:
                links = group.links.renumbered(number)
                group = group._replace(links=links, assembly=plan_assembly(links, coordinates))
            if n >= len(layout.groups) - layout.tokened:
                tokens = np.ascontiguousarray(group.weights, int)
                weight, gain = layout.varying.weight[tokens], layout.varying.gain[tokens]
                with np.errstate(invalid="ignore", over="ignore"):
                    group = group._replace(weights=weight * values[gain])
                place = np.flatnonzero(varies[gain])
                if isinstance(group, Factor):
                    group, rows = group._replace(moves=True), place % layout.rows
                else:
                    rows = group.rows[place]
                entries = number[gain.flat[place]], weight.flat[place], rows
                moving.append(follow(group.weights, place, *entries))
            groups.append(group)
        offsets = [(span, number[gain], weight) for span, gain, weight in layout.offsets]
        offset, changing = _fold_offsets(offsets, layout.rows, tape)
        predictors.append(Predictor(design, loadings, groups, offset, changing, moving))
    for predictor, layout in zip(predictors, layouts, strict=True):
        if layout.shrunk is not None:  # Only now is it known where the hyperparameters begin.
            companions = companions_of(predictor.design, predictor.loadings, predictor.moving)
            predictor.groups.append(
                build_shrunk(layout.shrunk, companions, tape, number, size, hypers)
            )
    return predictors, size


def _fold_offsets(offsets: Offsets, rows: int, tape: Tape) -> tuple[Array, Offsets]:
    """Add up the offsets that never change, and return them with those that do."""
    fixed, changing = np.zeros(rows), []
    for span, gain, weight in offsets:
        if tape.moving[gain].any():
            changing.append((span, gain, weight))
        else:
            with np.errstate(invalid="ignore"):
                fixed[span] += weight if (gain == ONE).all() else weight * tape.memory[gain]
    return fixed, changing
