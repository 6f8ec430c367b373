"""Other libraries' own ``fit``, plots and predictions work inside `pma.enabled`."""

import pytest

from benchmarks.clients import LIBRARIES, race


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fit", LIBRARIES)
def test_it_agrees_with_the_librarys_own_sampler(fit):
    pytest.importorskip(LIBRARIES[fit])
    found = race(fit)
    assert found.gap < found.limit and found.sizes[0] > 40
