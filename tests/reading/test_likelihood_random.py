"""Whatever is done to a link, the reading agrees with the model or refuses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.likelihood.distributions import read_likelihood
from pymc_augment.reading.outcomes import CUTPOINTS
from tests.reading.likelihood_checks import Regression, assert_read, differences, draw_values, t_cdf

LINKS = {
    "probit": pm.math.invprobit,
    "logit": lambda x: pt.exp(x) / (1 + pt.exp(x)),
    "t": lambda x: t_cdf(x, 3),
    "exp": pt.exp,
    "softmax": lambda x: pm.math.softmax(x, axis=-1),
    "levels": lambda x: differences(pm.math.sigmoid(x)),
}
# Each maps a matrix to a matrix.
MOVES = {
    "transpose_twice": lambda x: x.T[:, ::-1].T,
    "reverse_columns": lambda x: x[:, ::-1],
    "drop_first_row": lambda x: x[1:],
    "pick_rows": lambda x: x[np.array([0, -1, 0, 1, 0])],
    "pick_with_new_axis": lambda x: x[np.array([1, 0, -1, 0, 1]), None][:, 0],
    "pick_apart": lambda x: x[:, None, :][np.arange(5)[:, None] % 2, :, pt.arange(x.shape[1])][
        ..., 0
    ],
    "flatten_and_back": lambda x: x.ravel().reshape(x.shape),
    "stack_rows": lambda x: pt.concatenate([x, x[:2]]),
    "split_columns": lambda x: pt.concatenate([x[:, :1], x[:, 1:]], axis=1),
    "roll_columns": lambda x: pt.concatenate([x[:, 1:], x[:, :1]], axis=1),
    "repeat_a_row": lambda x: pt.broadcast_to(x[-1], x.shape),
    "overwrite_column": lambda x: pt.set_subtensor(x[:, 0], x[:, -1]),
    "specify_shape": lambda x: pt.specify_shape(x, x.shape),
    "complement": lambda x: 1 - x,
    "halve": lambda x: x / 2,
    "there_and_back": lambda x: (2 * x - 1) / 2 + 0.5,
    "clip": lambda x: pt.clip(x, 0, 1),
    "clip_centred": lambda x: pt.clip(2 * x - 1, 0, 1) / 2 + 0.5,
    "square": lambda x: x * x,
    "odds": lambda x: x / (1 + x * x),
}
moves = st.sampled_from(sorted(MOVES))


@pytest.mark.slow
@settings(max_examples=100)
@given(
    st.sampled_from(sorted(LINKS)),
    st.lists(moves, max_size=1),
    st.lists(moves, max_size=3),
    st.booleans(),
    st.booleans(),
)
def test_read_rightly_or_refused(link, inside, outside, containers, by_level):
    with Regression(containers) as m:
        x = m.cuts - m.eta[:, None]
        for name in inside:
            x = MOVES[name](x)
        x = LINKS[link](x)
        for name in outside:
            x = MOVES[name](x)
        if link in ("softmax", "levels"):
            y = pm.Categorical.dist(x)
        elif link == "exp":
            y = pm.Poisson.dist(x)
        else:
            y = pm.Categorical.dist(differences(x)) if by_level else pm.Bernoulli.dist(x)
    try:
        likelihood = read_likelihood(y, draw_values(m))
    except UnsupportedModelError:
        assert inside or outside
    else:
        # Clipped levels at unordered cut-points do not add up to 1, so there is no model to match.
        if CUTPOINTS in likelihood.shapes and "clip" in outside:
            [cutpoints] = evaluate([likelihood.shapes[CUTPOINTS]], draw_values(m))
            assume((np.diff(cutpoints) >= 0).all())
        assert_read(m, likelihood.outcome, likelihood.link, rv=y)
