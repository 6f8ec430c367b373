"""Say who samples each variable, and why."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.steps.auto import offers
from pymc_augment.steps.bambi import pymc_model
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.explanation import GIVEN, LEFT, Explanation
from pymc_augment.steps.jump import OrdinalJumpStep, jump_variables
from pymc_augment.steps.outlook import outlook
from pymc_augment.steps.source import Source
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.survey import Survey
from pymc_augment.steps.ties import warn_of_ties

_JUMPING = "part of a CumulativeRegression"


class _Row(NamedTuple):
    step: str
    reason: str
    block: str = ""
    role: str = ""
    moves: str = ""


def explain(model: Any = None, *, step: Any = None, moves: bool = False) -> pd.DataFrame:
    """Tabulate who would sample each free variable.

    It reads the model, and neither compiles nor fits a sampler. A step's constructor also checks
    the numbers, and may yet refuse, as it does an exact fit.
    Pass ``step=auto_step()`` to include that.

    Parameters
    ----------
    model : Model or Bambi model, optional
        By default the model on the context stack.
    step : step or list of steps, optional
        What you would pass to ``pm.sample``. By default `auto_step`'s.
    moves : bool, default False
        Whether to add the columns ``block``, ``role`` and ``moves``: the block that holds each
        variable, what it is there, and the moves that may update it. Tuning decides how often each
        runs. One with a question mark is made only if the first fit shows a need for it.

    Returns
    -------
    DataFrame
        Indexed by variable. ``step`` names the step that takes it, or is "PyMC" if none does.
        ``reason`` gives its role in that step, or why it is left. It prints as a summary, with
        the variables of one role on one line. These are the steps for ``pm.sample``. The summary
        starts with what `sample` would give to `CompiledNUTS`, and whether to expect a gain.

    Warns
    -----
    UserWarning
        If a variable is tied so closely to a given step's that taking turns will be slow. This
        needs a fit, so without ``step`` it is `sample` that warns.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha, extra = pm.Normal("alpha"), pm.Multinomial("extra", 2, [0.2, 0.3, 0.5])
    ...     y = pm.Binomial("y", 3 + extra, logit_p=alpha, observed=[1, 0, 3])
    ...     table = pma.explain()
    >>> table
    pymc_augment takes 1 of 2 variables. Expect little gain beside PyMC's discrete steps.
    <BLANKLINE>
    PolyaGammaStep
      coefficients  alpha
    <BLANKLINE>
    Left to PyMC
      extra: it is discrete, and a term holds over two of its entries
    >>> table["step"].to_dict()
    {'alpha': 'PolyaGammaStep', 'extra': 'PyMC'}
    """
    model = pymc_model(model)
    with serial_blas():
        if step is None:
            rows, remark = _as_offered(model, moves)
        else:
            rows = _as_given(model, step if isinstance(step, Sequence) else [step], moves)
            remark = ""
    index = pd.Index([rv.name for rv in model.free_RVs], name="variable")
    columns = list(_Row._fields if moves else _Row._fields[:2])
    table = Explanation([rows[name][: len(columns)] for name in index], index, columns)
    table.remark = remark
    return table


def _as_offered(model: Model, with_moves: bool) -> tuple[dict[str, _Row], str]:
    survey, jumping = Survey(Source(model)), jump_variables(model)
    rows = {rv.name: _Row(OrdinalJumpStep.__name__, _JUMPING) for rv in jumping}
    reasons: dict[Variable, str] = {}
    try:
        offered = offers(survey, jumping, True, reasons)
        bindings = [(step, binding) for step, offer in offered for binding in offer.bindings]
        for _, binding in bindings:
            binding.check_structure(survey.point)
    except UnsupportedModelError as error:
        bindings, reasons = [], dict.fromkeys(survey.graph.free, str(error))
    rows |= _rows_of(bindings, with_moves)
    left = [rv for rv in survey.graph.free if rv.name not in rows]
    for rv in left:
        rows[rv.name] = _Row(LEFT, reasons.get(rv) or survey.unreached(rv))
    return rows, "" if jumping else outlook([binding for _, binding in bindings], left)


def _as_given(model: Model, steps: Sequence[Any], with_moves: bool) -> dict[str, _Row]:
    left = _Row(LEFT, "it is not among the given steps' variables")
    rows = {rv.name: left for rv in model.free_RVs}
    for step in steps:
        row = _Row(type(step).__name__, _JUMPING if isinstance(step, OrdinalJumpStep) else GIVEN)
        rows |= {model.values_to_rvs[value].name: row for value in step.vars}
    ours = [step for step in steps if isinstance(step, BlockStep)]
    rows |= _rows_of([(s, b) for s in ours for b in s._parts.bindings], with_moves)
    for step in ours:
        slow = warn_of_ties(model, step._parts.bindings, step._parts.source.start)
        for name, words in slow.items():
            rows[name] = rows[name]._replace(reason=f"{rows[name].reason}; {words}")
    return rows


def _rows_of(bindings: list[tuple[BlockStep, Binding]], with_moves: bool) -> dict[str, _Row]:
    rows = {}
    for number, (step, binding) in enumerate(bindings, start=1):
        block = f"{type(binding.block).__name__} {number}"
        moves = binding.moves() if with_moves else {}
        for rv, reason in binding.roles().items():
            role, names = moves.get(rv, ("", []))
            rows[rv.name] = _Row(type(step).__name__, reason, block, role, ", ".join(names))
    return rows
