"""Ask whether draws, from any sampler, follow the model's own log density."""

import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_augment.analysis.balance import balance_table
from pymc_augment.analysis.model_logp import ModelLogp, unconstrained_draws
from pymc_augment.analysis.results import model_and_posterior
from pymc_augment.analysis.uphill import Rise, impossible_rise

_LEAST_DRAWS = 100  # In all.
_USUAL_DRAWS, _FEWEST_USED, _ROWS_TIMES_DRAWS = 4000, 400, 20_000_000
_CANNOT_WEIGH = (
    "It cannot weigh distant modes, or see one that no chain found. For those, look at R-hat."
)


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """What `audit` returns. Printing it gives the table and the summary; it is true if it passed.

    Attributes
    ----------
    passed : bool
        Whether every score is within its limit, and no single draw is all but impossible.
    worst : str
        The variable whose score is furthest towards its limit, or that makes a draw impossible.
    table : DataFrame
        A row for each variable, worst first. ``score`` is its worst test in standard errors, and
        ``limit`` what chance allows that. ``could_miss`` is the largest shift in a mean, in
        posterior sds, that is as likely to pass as not. ``tested`` of its ``entries`` were tried.
    summary : str
        The verdict in plain words.
    """

    passed: bool
    worst: str
    table: pd.DataFrame
    summary: str

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        words = textwrap.fill(self.summary, 100)
        return words if self.table.empty else f"{self.table.round(2).to_string()}\n\n{words}"


def audit(idata: Any, model: Any = None, *, max_draws: int | None = None) -> Audit:
    """Test whether draws follow the model's own ``logp``, with no second sampler.

    If they do, one Metropolis step from each draw leaves every mean as it is. This tries steps in
    a few entries of every variable, alone and with the others. It also looks for a far higher
    density next to single draws. Right draws pass 999 times in 1,000. It cannot weigh distant modes
    against each other.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From any sampler, with every free variable in its posterior.
    model : Model or Bambi model, optional
        By default the model on the context stack.
    max_draws : int, optional
        The chains are thinned to this many draws in all, each of which costs about a hundred
        evaluations of ``logp``. By default 4,000, falling to 400 as the data pass 5,000 rows.

    Returns
    -------
    Audit
        With ``passed``, the ``worst`` variable, a ``table`` and a ``summary``, which says what size
        of bias could have been missed.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", p=pm.math.invprobit(alpha), observed=[1, 0, 1, 1])
    ...     idata = pma.sample(300, chains=2, random_seed=0, progressbar=False)
    ...     right = pma.audit(idata)
    ...     idata.posterior["alpha"] += 0.5
    ...     shifted = pma.audit(idata)
    >>> right.passed, shifted.passed, shifted.worst
    (True, False, 'alpha')
    """
    model, posterior = model_and_posterior(idata, model)
    if not model.free_RVs:
        raise ValueError("The model has no free variables. Pass the model that was sampled.")
    posterior = _thinned(posterior, _default_draws(model) if max_draws is None else max_draws)
    chains, each = posterior.sizes["chain"], unconstrained_draws(model, posterior)
    logp = ModelLogp(model, [draws.shape[1:] for draws in each])
    states = np.hstack([draws.reshape(len(draws), -1) for draws in each]).astype(float)
    here = logp(states)
    if (is_impossible := np.isinf(here)).any():
        name = logp.first_impossible(states[is_impossible.argmax()])
        summary = (
            f"The draws FAIL the audit: the model gives {is_impossible.mean():.1%} of them no "
            f"density, first in {name!r}. Check that the model and its data are those sampled."
        )
        return Audit(False, name, pd.DataFrame(), summary)
    variables = {name: entries for name, entries in logp.variables.items() if entries.size}
    draws = states.reshape(chains, -1, states.shape[1])
    evidence = logp, draws, here.reshape(chains, -1), variables, logp.is_discrete
    sizes = {name: entries.size for name, entries in variables.items()}
    verdict = _verdict(balance_table(*evidence), sizes)
    if verdict.passed and (rise := impossible_rise(*evidence)) is not None:
        return replace(verdict, passed=False, worst=rise.variable, summary=_in_words(rise))
    return verdict


def _in_words(rise: Rise) -> str:
    return (
        f"The draws FAIL the audit: they do not follow the model's logp. At a draw of chain "
        f"{rise.chain}, one move of {rise.variable!r} raises it by {rise.amount:.3g}, which no "
        "draw of the posterior allows. Unless that chain had yet to converge, the sampler is wrong "
        f"for this model, so use another. {_CANNOT_WEIGH}"
    )


def _default_draws(model: pm.Model) -> int:
    data = (model.rvs_to_values[rv] for rv in model.observed_RVs)
    rows = sum(int(outcome.size.eval(mode="FAST_COMPILE")) for outcome in data)
    return int(np.clip(_ROWS_TIMES_DRAWS // max(rows, 1), _FEWEST_USED, _USUAL_DRAWS))


def _thinned(posterior: Any, most: int) -> Any:
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    kept = min(length, most // chains)
    if chains * kept < _LEAST_DRAWS or kept < 8:
        raise ValueError(
            f"There would be {kept} draws of each of {chains} chains to test. Take at least "
            f"{_LEAST_DRAWS} in all and 8 a chain, and better 2,000; max_draws must allow them."
        )
    return posterior.isel(draw=np.linspace(0, length - 1, kept).round().astype(int))


def _verdict(tests: pd.DataFrame, sizes: dict[str, int]) -> Audit:
    tests = tests.assign(share=tests["score"].abs() / tests["limit"])
    worst = tests.sort_values("share", ascending=False).drop_duplicates("variable")
    table = worst.set_index("variable")[["score", "limit"]]
    # An entry is as well seen as its best test sees it, and a variable as its worst entry.
    by_entry = tests.groupby(["variable", "entry"])["seen"].min().groupby("variable")
    table = table.assign(
        could_miss=by_entry.max(), tested=by_entry.size(), entries=pd.Series(sizes)
    )
    first, unseen = worst.iloc[0], table["could_miss"].max()
    passed, name = bool(first["share"] <= 1), str(first["variable"])
    score = (
        f"scores {abs(first['score']):.1f} standard errors, and the limit is {first['limit']:.1f}"
    )
    if not passed:
        words = (
            f"The draws FAIL the audit: they do not follow the model's logp. The worst is the "
            f"{first['moment']} of {name!r}, which {score}. Unless the chains had yet to converge, "
            "the sampler is wrong for this model, so use another."
        )
    elif unseen < 1:
        words = (
            f"The draws pass the audit: the worst variable, {name!r}, {score}. A bias of under "
            f"{unseen:.2f} posterior sd in a mean could have been missed."
        )
    else:
        words = (
            f"The draws pass the audit, but it says little: a bias of a whole posterior sd could "
            f"have been missed, so take more draws. The worst variable, {name!r}, {score}."
        )
    return Audit(passed, name, table, f"{words} {_CANNOT_WEIGH}")
