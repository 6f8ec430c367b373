"""The multivariate and the multinomial probit, as ordinary PyMC models.

Each row has a normal vector of latents, of which its outcome says only that it lies in a box. The
model holds each latent as its quantile within the box, given the row's earlier latents. The
quantiles are uniform, and a row's likelihood given them is the GHK simulator's weight (Geweke,
1991).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_augment.blocks.vectors.regions import FAR

MOST_OUTCOMES = 50
MISSING = -1


class Box(NamedTuple):
    """Rows x entries of bounds on a centred normal, and its Cholesky factor, perhaps by row."""

    lower: Variable
    upper: Variable
    root: Variable


def MultivariateProbit(
    name: str,
    mu: Any,
    *,
    observed: Any,
    cov: Any = None,
    chol: Any = None,
    cutpoints: Any = None,
    dims: Sequence[str] | None = None,
) -> Variable:
    """Add several binary or ordered outcomes a row, whose normal latents are correlated.

    Parameters
    ----------
    name : str
        Of the observed variable. The model also gets ``{name}_corr``, the latents' correlations,
        and ``{name}_quantiles``, which stands for the latents and may be left out of the trace.
    mu : tensor
        Rows x outcomes of the latents' means, or what broadcasts to that.
    observed : array or pm.Data
        Rows x outcomes of levels from 0. A missing one is NaN, masked or -1; in a ``pm.Data``, -1.
    cov, chol : tensor, optional
        A covariance or its lower Cholesky factor, which is scaled to correlations. By default they
        have the prior LKJ(2), through ``{name}_partials``: partial correlations, mapped to (0, 1).
    cutpoints : tensor, optional
        Increasing along its last axis: one set for all outcomes, or a row for each. By default the
        outcomes are binary, and cut at zero.
    dims : pair of str, optional
        Of the rows and the outcomes.

    Returns
    -------
    TensorVariable
        The observed variable. Its log likelihood is given the quantiles. To compare models, average
        the likelihood over fresh uniform ones first.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> y = np.array([[1, 1], [0, 0], [1, 1], [0, -1], [0, 0], [1, 0]])
    >>> with pm.Model():
    ...     outcomes = pma.MultivariateProbit("y", pm.Normal("mean", shape=2), observed=y)
    ...     idata = pma.sample(var_names=["mean", "y_corr"], progressbar=False)
    >>> idata.posterior["y_corr"].shape[2:]
    (2, 2)
    """
    observed, levels = _levels(name, observed, ndim=2)
    count = levels.shape[1]
    mu = _by_row(name, "mu", mu, observed, (len(levels), count))
    cutpoints = _tensor(np.zeros(1) if cutpoints is None else cutpoints)
    if cutpoints.ndim not in (1, 2) or (
        cutpoints.ndim == 2 and _shape(cutpoints)[0] not in (1, count)
    ):
        raise ValueError(f"cutpoints of '{name}' must be a vector, or have a row for each outcome.")
    if (fixed := _fixed_value(cutpoints)) is not None and (np.diff(fixed) < 0).any():
        raise ValueError(f"cutpoints of '{name}' are not increasing. Sort them.")
    _check_levels(name, levels, 1 + _shape(cutpoints)[-1], "Pass cutpoints for ordered outcomes.")
    root = _root(name, cov, chol, count)
    root = root / pt.sqrt((root**2).sum(axis=1, keepdims=True))
    pm.Deterministic(f"{name}_corr", root @ root.T)
    cutpoints = pt.broadcast_to(cutpoints, (count, _shape(cutpoints)[-1]))
    quantiles = pm.Uniform(f"{name}_quantiles", shape=(mu.shape[0], count), dims=dims)
    return pm.CustomDist(
        name,
        *(mu, root, cutpoints, quantiles),
        dist=_draw_levels,
        logp=partial(_log_weight, _between_cutpoints),
        support_point=lambda rv, *_: pt.zeros_like(rv),
        signature="(d),(d,d),(d,c),(d)->(d)",
        dtype="int64",
        class_name=MULTIVARIATE,
        shape=(mu.shape[0], count),
        observed=observed,
        dims=dims,
    )


def MultinomialProbit(
    name: str,
    utility: Any,
    *,
    observed: Any,
    cov: Any = None,
    chol: Any = None,
    dims: str | Sequence[str] | None = None,
) -> Variable:
    """Add a choice of the alternative of highest utility, under correlated normal errors.

    Only differences of utilities matter, and only up to a scale. So the covariance is that of the
    errors' differences from the first alternative's, and it is scaled to a mean variance of one.

    Parameters
    ----------
    name : str
        Of the observed variable. The model also gets ``{name}_cov``, the scaled covariance, and
        ``{name}_quantiles``, which stands for the errors and may be left out of the trace.
    utility : tensor
        Rows x alternatives of mean utilities, or what broadcasts to that.
    observed : array or pm.Data
        Each row's choice, from 0. A missing one is NaN, masked or -1; in a ``pm.Data``, -1.
    cov, chol : tensor, optional
        That covariance before scaling, with one row fewer than there are alternatives, or its lower
        Cholesky factor. By default the correlations are LKJ(2), through ``{name}_partials``, and
        the variances' ``{name}_shares`` are Dirichlet(3).
    dims : str, optional
        Of the rows.

    Returns
    -------
    TensorVariable
        The observed variable. Its log likelihood is given the quantiles. To compare models, average
        the likelihood over fresh uniform ones first.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> price = np.array([[1.0, 2.0, 3.0], [3.0, 1.0, 2.0], [2.0, 3.0, 1.0], [1.0, 1.5, 2.0]])
    >>> with pm.Model():
    ...     choice = pma.MultinomialProbit("y", pm.Normal("slope") * price, observed=[0, 1, 2, 1])
    ...     idata = pma.sample(var_names=["slope", "y_cov"], progressbar=False)
    >>> bool(idata.posterior["slope"].mean() < 0)
    True
    """
    observed, choices = _levels(name, observed, ndim=1)
    utility = pt.as_tensor(utility)
    if not utility.ndim or (count := _shape(utility)[-1]) < 2:
        raise ValueError(f"utility of '{name}' needs a last axis of two alternatives or more.")
    utility = _by_row(name, "utility", utility, observed, (len(choices), count))
    _check_levels(name, choices, count, "Give utility a column for each alternative.")
    root = _root(name, cov, chol, count - 1)
    if cov is None and chol is None and count > 2:
        root = pt.sqrt(pm.Dirichlet(f"{name}_shares", np.full(count - 1, 3.0)))[:, None] * root
    root = root / pt.sqrt((root**2).sum() / (count - 1))
    pm.Deterministic(f"{name}_cov", root @ root.T)
    quantiles = pm.Uniform(f"{name}_quantiles", shape=(utility.shape[0], count - 1))
    return pm.CustomDist(
        name,
        *(utility, root, quantiles),
        dist=_draw_choices,
        logp=partial(_log_weight, _above_the_others),
        support_point=lambda rv, *_: pt.zeros_like(rv),
        signature="(k),(d,d),(d)->()",
        dtype="int64",
        class_name=MULTINOMIAL,
        shape=(utility.shape[0],),
        observed=observed,
        dims=dims,
    )


def _shape(tensor: Variable) -> tuple[int, ...]:
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    return tuple(np.shape(_draw(tensor)))


def _draw(tensor: Variable) -> Any:
    return pm.draw(tensor, mode="FAST_COMPILE", random_seed=0)


def _tensor(given: Any) -> Variable:
    if isinstance(given, list | tuple):  # Its entries may be variables.
        return pt.stack([_tensor(part) for part in given])
    return pt.as_tensor(given).astype("floatX")


def _fixed_value(tensor: Variable) -> Any:
    is_random = any(isinstance(each.type, RandomType) for each in ancestors([tensor]))
    return None if is_random else _draw(tensor)


def _levels(name: str, observed: Any, ndim: int) -> tuple[Any, Any]:
    """Return what to observe, and its present values as whole numbers."""
    is_data = isinstance(observed, SharedVariable)
    given = observed.get_value() if is_data else observed
    if isinstance(observed, Constant):
        given = observed.data
    values: Any = np.ma.filled(np.ma.asarray(given, float), np.nan)
    if values.ndim != ndim:
        wanted = "rows x outcomes" if ndim == 2 else "one choice a row"
        raise ValueError(f"observed of '{name}' has the shape {values.shape}. Pass {wanted}.")
    if is_data and np.isnan(values).any():
        raise ValueError(
            f"observed of '{name}' holds NaN. In a pm.Data, write -1 for a missing one."
        )
    if ndim == 2 and set(np.unique(values[~np.isnan(values)])) == {-1, 1}:
        raise ValueError(
            f"observed of '{name}' holds only -1 and 1, and -1 means missing. Pass observed > 0, "
            "or write NaN for the missing ones."
        )
    values = np.where(np.isnan(values), MISSING, values)
    if (values != np.round(values)).any():
        raise ValueError(f"observed of '{name}' holds fractions. Number the levels from 0.")
    return observed if is_data else values.astype(int), values


def _check_levels(name: str, levels: Any, count: int, remedy: str) -> None:
    if (is_outside := (levels < MISSING) | (levels >= count)).any():
        at = np.argwhere(is_outside)[0]
        raise ValueError(
            f"Row {at[0]} of '{name}' holds {levels[*at]:.0f}, and the levels go from 0 to "
            f"{count - 1}. {remedy}"
        )


def _by_row(name: str, word: str, mean: Any, observed: Any, shape: tuple[int, int]) -> Variable:
    mean = pt.as_tensor(mean).astype("floatX")
    found = _shape(mean)
    if len(found) > 2 or any(
        a not in (1, b) for a, b in zip(found[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{word} of '{name}' has the shape {found}, and must broadcast to {shape}."
        )
    rows = mean.shape[0] if len(found) == 2 and found[0] == shape[0] else observed.shape[0]
    return pt.broadcast_to(mean, (rows, shape[1]))


def _root(name: str, cov: Any, chol: Any, size: int) -> Variable:
    if size > MOST_OUTCOMES:
        raise ValueError(
            f"'{name}' has {size} latents a row, and the limit is {MOST_OUTCOMES}. Use a factor "
            "model: a few normal scores a row under pm.Bernoulli with pm.math.invprobit."
        )
    if cov is not None and chol is not None:
        raise ValueError(f"Pass cov or chol for '{name}', and not both.")
    if cov is None and chol is None:
        return _lkj_root(name, size)
    word, matrix = ("cov", cov) if chol is None else ("chol", chol)
    if isinstance(matrix, tuple) and len({np.ndim(part) for part in matrix}) > 1:
        raise ValueError(f"{word} of '{name}' is a tuple. Pass the first result of LKJCholeskyCov.")
    matrix = _tensor(matrix)
    if _shape(matrix) != (size, size):
        raise ValueError(f"{word} of '{name}' has the shape {_shape(matrix)}. Pass {(size, size)}.")
    if (fixed := _fixed_value(matrix)) is not None:
        _check_definite(name, word, fixed)
    elif chol is not None:
        with suppress(NotImplementedError):  # A flat prior has no draws.
            if np.triu(_draw(matrix), 1).any():
                raise ValueError(f"chol of '{name}' must be lower triangular. Transpose it.")
    matrix = pt.specify_shape(matrix, (size, size))
    return pt.linalg.cholesky(matrix) if chol is None else pt.tril(matrix)


def _lkj_root(name: str, size: int) -> Variable:
    """Build LKJ(2) correlations from partial ones (Lewandowski, Kurowicka and Joe, 2009).

    ``LKJCholeskyCov`` would add sds that no data inform, and so a thin, curved ridge.
    """
    if size == 1:
        return pt.ones((1, 1))
    rows, columns = np.tril_indices(size, -1)
    power = 2 + (size - 2 - columns) / 2
    partials = pt.zeros((size, size))[rows, columns].set(
        2 * pm.Beta(f"{name}_partials", power, power) - 1
    )
    log_rest = pt.log1p(-(partials**2)) @ np.triu(np.ones((size, size)), 1)
    return pt.specify_shape((partials + np.eye(size)) * pt.exp(log_rest / 2), (size, size))


def _check_definite(name: str, word: str, matrix: Any) -> None:
    if word == "chol":
        if np.triu(matrix, 1).any() or not (np.diag(matrix) > 0).all():
            raise ValueError(
                f"chol of '{name}' must be lower triangular, with a positive diagonal."
            )
    elif not (np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError(f"cov of '{name}' is not symmetric and positive definite. Correct it.")


def _errors(root: Variable, like: Variable) -> Variable:
    return pm.Normal.dist(size=like.shape) @ _matrix(root).T


def _matrix(tensor: Variable) -> Variable:
    return tensor[(0,) * (tensor.ndim - 2)]


def _draw_levels(mu: Any, root: Any, cutpoints: Any, quantiles: Any, size: Any) -> Variable:
    return ((mu + _errors(root, mu))[..., None] > cutpoints).sum(axis=-1).astype("int64")


def _draw_choices(utility: Any, root: Any, quantiles: Any, size: Any) -> Variable:
    others = utility[..., 1:] + _errors(root, utility[..., 1:])
    return pt.concatenate([utility[..., :1], others], axis=-1).argmax(axis=-1)


def _between_cutpoints(y: Variable, mu: Variable, root: Variable, cutpoints: Variable) -> Box:
    cutpoints, y = _matrix(cutpoints), y.astype("int64")
    outcome, last = pt.arange(cutpoints.shape[0]), cutpoints.shape[1]
    below, above = (cutpoints[outcome, pt.clip(at, 0, last - 1)] - mu for at in (y - 1, y))
    upper = pt.switch((y < 0) | pt.eq(y, last), np.inf, above)
    # A level that there is not gets an empty box.
    lower = pt.switch(y > last, np.inf, pt.switch(y > 0, below, -np.inf))
    if cutpoints.type.shape[-1] != 1:  # So do all levels, if the cut-points cross.
        lower = pt.switch((cutpoints[:, 1:] >= cutpoints[:, :-1]).all(), lower, np.inf)
    return Box(lower, upper, _matrix(root)[None])


def _above_the_others(y: Variable, utility: Variable, root: Variable) -> Box:
    """The latents are the chosen alternative's lead over each of the others."""
    root, y = _matrix(root), y.astype("int64")
    count = 1 + root.type.shape[0]
    leads = np.array([np.delete(np.eye(count)[k] - np.eye(count), k, axis=0) for k in range(count)])
    roots = pt.stack([pt.linalg.cholesky((m := lead[:, 1:] @ root) @ m.T) for lead in leads])
    chosen = pt.clip(y, 0, count - 1)
    rows = pt.arange(y.shape[0])[:, None]
    others = np.arange(count - 1) + (np.arange(count - 1) >= chosen[:, None])
    lower = utility[rows, others] - utility[rows, chosen[:, None]]
    lower = pt.switch((y < 0)[:, None], -np.inf, pt.switch((y >= count)[:, None], np.inf, lower))
    return Box(lower, pt.full(lower.shape, np.inf), roots[chosen])


def _log_weight(box: Callable[..., Box], y: Variable, *parameters: Variable) -> Variable:
    """Return each row's log probability of its box, along the path that its quantiles pick."""
    *parameters, quantiles = parameters  # type: ignore[assignment]
    lower, upper, root = box(y, *parameters)
    deviates, total = list[Variable](), pt.zeros(lower.shape[:1])
    for j in range(quantiles.type.shape[-1]):
        shift = sum((root[:, j, k] * deviate for k, deviate in enumerate(deviates)), pt.zeros(()))
        low, high = (_standardised(end[:, j], shift, root[:, j, j]) for end in (lower, upper))
        # Only small probabilities are accurate, so an interval mostly above zero is mirrored.
        is_mirrored = low > -high
        inner, outer = pt.switch(is_mirrored, -low, high), pt.switch(is_mirrored, -high, low)
        start = pt.erfc(-outer / np.sqrt(2)) / 2
        mass = pt.erfc(-inner / np.sqrt(2)) / 2 - start
        total += pt.switch((inner > -FAR) & (mass > 0), pt.log(mass), -np.inf)
        level = start + pt.switch(is_mirrored, 1 - quantiles[:, j], quantiles[:, j]) * mass
        below = -np.sqrt(2) * pt.erfcinv(2 * pt.clip(level, 1e-300, 1 - 2.0**-53))
        deviates.append(pt.switch(is_mirrored, -below, below))
    return total


def _standardised(bound: Variable, shift: Variable, scale: Variable) -> Variable:
    """An open end becomes a far one, since an infinite one would spoil the gradient."""
    is_open = pt.isinf(bound)
    finite = (pt.switch(is_open, 0, bound) - shift) / scale
    return pt.switch(is_open, pt.switch(bound > 0, 1e10, -1e10), finite)


MULTIVARIATE, MULTINOMIAL = "MultivariateProbitRV", "MultinomialProbitRV"
BOXES: dict[str, Callable[..., Box]] = {
    MULTIVARIATE: _between_cutpoints,
    MULTINOMIAL: _above_the_others,
}
"""By the name of an observed variable's class: its box, from its value and all but its last
parameter, which is the quantiles."""
