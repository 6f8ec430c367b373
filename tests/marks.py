"""Keep the default suite short."""

import pytest


def slow_but(values, *quick):
    """Return the values of a test's parameter, all marked slow but for some."""
    assert set(quick) <= set(values)
    return [
        each if each in quick else pytest.param(each, marks=pytest.mark.slow) for each in values
    ]
