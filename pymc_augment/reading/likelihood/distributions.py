"""Hand an outcome to the function that reads its distribution."""

from collections.abc import Callable, Mapping
from typing import Any

from pytensor.tensor.variable import TensorVariable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.graph import quoted
from pymc_augment.reading.likelihood.algebra import Form
from pymc_augment.reading.likelihood.entries import SampledLength
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.rebuilding import axes_of
from pymc_augment.reading.likelihood.refusals import Refusal
from pymc_augment.reading.outcomes import Likelihood

Values = Mapping[TensorVariable, Any]
Reader = Callable[..., Likelihood]

# By exact type: a subclass may have another logp. `steps.tables` imports every rule.
_READERS: dict[type, Reader] = {}
_NAMES: list[str] = []


def reads(op: type, name: str = "") -> Callable[[Reader], Reader]:
    """Enter a function of ``(rv, values, *parameters)`` as the reader of PyMC's ``name``."""
    _NAMES.extend([name] * bool(name))
    return lambda reader: _READERS.setdefault(op, reader)


def read_likelihood(rv: TensorVariable, values: Values) -> Likelihood:
    """Prove from its graph which likelihood and link a variable has.

    Parameters
    ----------
    rv : TensorVariable
        An observed variable, or the unobserved part of an imputed one.
    values : mapping
        A value for each free variable of the model, used only to learn the number of levels.

    Raises
    ------
    UnsupportedModelError
        If the distribution or the link is not one that the package samples.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", p=1 / (1 + pm.math.exp(-alpha)), observed=1)
    >>> likelihood = read_likelihood(y, {alpha: 0.0})
    >>> likelihood.link, likelihood.etas[0] is alpha
    ('logit', True)
    """
    try:
        return read_distribution(rv, values)
    except Refusal as refusal:
        raise UnsupportedModelError(f"Cannot augment '{rv.name}': {refusal}") from None
    except SampledLength as error:
        raise UnsupportedModelError(
            f"Cannot augment '{rv.name}': {quoted(error.culprits)} sets a length from which its "
            "levels are counted. Use pt.switch on arrays of a fixed length, or leave the model to "
            "PyMC's own steps."
        ) from None


def read_distribution(rv: TensorVariable, values: Values) -> Likelihood:
    """Do the same for a distribution that may be part of another, or raise a `Refusal`."""
    op = rv.owner.op
    if type(op).__name__ == "MinibatchRandomVariable":
        raise Refusal("total_size rescales its likelihood", "Drop total_size and use all rows")
    if (reader := _READERS.get(type(op))) is None:
        *names, last = sorted(_NAMES)
        raise Refusal(
            f"its distribution, {_distribution_name(rv)}, is not supported (the steps take a "
            f"{', '.join(names)} or {last})"
        )
    has_signature = getattr(op, "extended_signature", True)
    return reader(rv, values, *(op.dist_params(rv.owner) if has_signature else ()))


def _distribution_name(rv: TensorVariable) -> str:
    name = type(rv.owner.op).__name__.removesuffix("RV").lstrip("_")
    return "a vector with some entries missing" if name == "PartialObserved" else name


def scalars(predictors: Predictors, **forms: Form | None) -> dict[str, TensorVariable]:
    """Build those of the named parameters that are present, unless one differs by row."""
    present = {name: form for name, form in forms.items() if form is not None}
    for name, form in present.items():
        if axes_of(form):
            raise Refusal(
                f"its {name} differs by row", f"Give each {name} an observed variable of its own"
            )
    return {name: predictors.build(form, 0) for name, form in present.items()}
