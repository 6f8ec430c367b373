"""Make a factor of a Markov field, together with any independent effects of the same levels."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import Loadings
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.layout import grouping
from pymc_augment.reading.priors.coefficient import Coefficient
from pymc_augment.reading.priors.zero_sum import NOT_AN_INDEX, OtherSums


def as_field(coefficient: Coefficient, entries: Loadings, rows: int) -> list[grouping.Draft]:
    """Return the factor whose levels are a field's entries, if the field reaches these rows."""
    if not entries.target.size:
        return []
    members = coefficient.coordinates.ravel()
    if (draft := grouping.as_index(entries, rows, members)) is None:
        raise OtherSums([coefficient.rv], NOT_AN_INDEX)
    assert coefficient.links is not None
    if coefficient.links.total.size:
        _check_anchored(coefficient, entries.coordinate[entries.weight != 0])
    return [grouping.Draft(draft.factor._replace(links=coefficient.links), draft.present)]


def _check_anchored(coefficient: Coefficient, seen: Array) -> None:
    """Give up an intrinsic field if nothing but its sum holds some part of the map."""
    assert coefficient.links is not None
    first, part = coefficient.coordinates[0], coefficient.links.parts(coefficient.coordinates)
    if (is_loose := ~np.isin(part, part[seen - first])).any():
        raise Unreadable(
            [coefficient.rv],
            f"area {is_loose.argmax()} is in a part of the map that has no data, whose level the "
            "prior leaves free",
        )


def absorb(drafts: list[grouping.Draft]) -> list[grouping.Draft]:
    """Move into each field the factors that group the rows as it does, as in the BYM model."""
    fields = [draft for draft in drafts if draft.factor.links is not None]
    others = []
    for draft in (own for own in drafts if own.factor.links is None):
        for number, field in enumerate(fields):
            if (padded := grouping.on_levels_of(field, draft)) is not None:
                fields[number] = grouping.side_by_side(field, padded)
                break
        else:
            others.append(draft)
    return [*others, *fields]
