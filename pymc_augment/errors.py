"""The package's exceptions. Only the first is public."""


class UnsupportedModelError(ValueError):
    """A model, or a variable in it, that a step cannot sample exactly.

    The message names the variable, the cause and the remedy.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     mu = pm.Normal("mu")
    ...     y = pm.Normal("y", mu, observed=[0.3, 1.2])
    ...     try:
    ...         step = pma.auto_step()
    ...     except pma.UnsupportedModelError:
    ...         step = None  # PyMC's own choice
    """


class FaultyModelError(UnsupportedModelError):
    """A model that no sampler can serve, so that `pymc_augment.sample` does not hand it on."""


class ExactFitError(FaultyModelError):
    """Outcomes that are fitted exactly, so that a scale falls to zero."""


class StartError(UnsupportedModelError):
    """The starting point has no density."""
