"""Slices along lines leave the posterior invariant, on all rows or a few, and in any units."""

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.moves import lines
from pymc_augment.blocks.regression.moves.lines import LineMove
from pymc_augment.blocks.regression.posterior.regression import Regression
from tests.exactness import WRONG, assert_invariant, treat_as_large

GROUP = np.arange(12) % 4
EVENT = (GROUP > 1) & (np.arange(12) % 3 > 0)  # The first two groups meet none.
DUMMIES = np.eye(4)[GROUP][:, :2]


def no_events(m):
    effects = m.normal("u", 0, m.log_normal("sd"), 4)
    m.poisson(m.normal("a", 0, 3) + effects[np.arange(8) % 4], np.zeros(8, int))


def centred_dummies(m):
    """Each line moves the intercept too, and both move one row."""
    dummies = DUMMIES + np.outer(np.arange(12) == 0, [0, 1])
    m.binary("probit", m.normal("a") + (dummies - 0.3) @ m.normal("b", 0, 4, 2), EVENT)


def scaled_levels(m):
    m.binary("logit", m.student("u", 5, m.log_normal("sd", 1), 4)[GROUP], EVENT)


def zero_sum_levels(m):
    effects = m.zero_sum("u", m.log_normal("sd", 1.5, 0.2), 4)
    m.binary("probit", m.normal("a", 0, 2) + effects[GROUP], EVENT)


def classes(m):
    etas = [DUMMIES @ m.normal(f"b{k}", 0, 4, 2) for k in (1, 2)]
    m.softmax([None, *etas], EVENT * (1 + np.arange(12) % 2))


def cone(m):
    x = np.linspace(-1, 1, 12)
    m.binary("probit", np.column_stack([np.ones(12), x]) @ m.normal("b", 0, 5, 2), x > 0.2)


def separated_levels(m):
    x = np.arange(12) // 4
    m.ordered("probit", m.column(x - 1) * m.normal("b", 0, 4), m.cutpoints("cut", 2, 3), x)


CASES = {
    no_events: ["a"],
    centred_dummies: ["a", "b"],
    scaled_levels: [],  # Only its open levels move.
    zero_sum_levels: ["a"],
    classes: ["b1", "b2"],
    cone: ["b"],
    separated_levels: ["b", "cut"],
}


def only_lines(block):
    moves = [move for move in block.moves if isinstance(move, LineMove)]
    assert moves
    return [call for move in moves for call in move.bind()]


def check(program, monkeypatch):
    treat_as_large(monkeypatch)
    for threshold in ("_LONG", "_LONG_BESIDE_GOOD_FIT"):  # Every line is valid, so take them all.
        monkeypatch.setattr(lines, threshold, np.inf)
    assert_invariant(program, lambda: pma.auto_step()[0], only_lines, moved=CASES[program])


@pytest.mark.parametrize("program", CASES)
def test_lines(program, monkeypatch):
    check(program, monkeypatch)


def test_lines_on_a_wrong_density_are_caught(monkeypatch):
    def halved(*args, right=Regression.target, **kind):
        calls, terms = target = right(*args, **kind)
        return target._replace(calls=[*calls, lambda: np.multiply(terms, 0.5, out=terms)])

    monkeypatch.setattr(Regression, "target", halved)
    with pytest.raises(AssertionError, match=WRONG):
        check(no_events, monkeypatch)


def test_lines_judged_on_the_wrong_rows_are_caught(monkeypatch):
    right = lines.row_slopes
    monkeypatch.setattr(lines, "row_slopes", lambda *args: [s / 3 for s in right(*args)])
    with pytest.raises(AssertionError, match=WRONG):
        check(centred_dummies, monkeypatch)


def test_a_ray_without_its_jacobian_is_caught(monkeypatch):
    def wrong(radial, *arrays, right=lines._place):
        right(radial, *arrays)
        if radial:
            arrays[-1][:, 1] = 0.0

    monkeypatch.setattr(lines, "_place", wrong)
    with pytest.raises(AssertionError, match=WRONG):
        check(cone, monkeypatch)
