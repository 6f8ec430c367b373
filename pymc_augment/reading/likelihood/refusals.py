"""Say why the normal form of a parameter is none that the package can sample."""

from collections.abc import Collection, Iterable

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import quoted
from pymc_augment.reading.likelihood.algebra import CDFS, Form, fold_odds, lone
from pymc_augment.reading.likelihood.constants import constant_value
from pymc_augment.reading.likelihood.links import CLIPS


class Refusal(Exception):
    """A likelihood that cannot be read, before its variable's name is attached.

    A remedy is another spelling of the same model. Most causes have none.
    """

    def __init__(self, cause: str, remedy: str | None = None) -> None:
        advice = f"{remedy}, or leave" if remedy else "Leave"
        super().__init__(f"{cause}. {advice} this outcome to PyMC's own steps.")


def refuse_clipping(forms: Iterable[Form]) -> None:
    """Raise if a parameter is clipped or switched outside its link."""
    for atom in (atom for form in forms for monomial in form.terms for atom, _ in monomial):
        if atom.kind in ("bracket", "log"):
            refuse_clipping([atom.argument])
        elif atom.kind == "leaf" and atom.argument.operation in CLIPS:
            bounds = [constant_value(operand) for operand in atom.argument.operands()]
            at = " and ".join(f"{bound:.7g}" for bound in bounds if bound is not None)
            raise Refusal(
                f"its parameter is clipped at {at or 'a varying bound'}",
                "If the clip only guards against rounding, remove it (the steps are stable in the "
                "far tails)",
            )
        elif atom.kind == "leaf" and atom.argument.operation == "Switch":
            raise Refusal(
                "its parameter is chosen by a switch outside the link",
                "If every branch has the same link, move the switch inside that link",
            )


def refuse_cloglog(form: Form) -> None:
    """Raise if a probability holds exp(-exp(x))."""
    for exponent in (atom.argument for atom in form.atoms() if atom.kind == "exp"):
        for inner in (lone(monomial) for monomial, c in exponent.terms.items() if c < 0):
            if inner and inner.kind == "leaf" and inner.argument.operation == "Exp":
                raise Refusal("its link is the complementary log-log (cloglog) or the log-log")


def probability_refusal(form: Form, free: Collection[Variable]) -> Refusal:
    """Explain a probability that is not a CDF. ``free`` are the model's sampled variables."""
    form = fold_odds(form)
    refuse_clipping([form])
    if len(form.terms) == 1 and form.has(*CDFS):
        factors = [atom.argument.variable for atom, _ in form.as_term()[0] if atom.kind == "leaf"]
        if presences := [v for v in ancestors(factors, free) if v in free and is_discrete(v)]:
            return Refusal(
                f"{quoted(presences)} may turn its probability to zero in some rows, as a latent "
                "presence does",
                "Use DiscreteStep, or pm.ZeroInflatedBinomial if each has one row",
            )
    if form.has(*CDFS):
        return Refusal(
            "its probability is rescaled, shifted or mixed outside the link, as by a lapse rate"
        )
    return Refusal(
        "its probability is not a probit, t, logit or cloglog link of a predictor, in a spelling "
        "that the steps know",
        "If it equals one, write it with pm.math.invprobit, pm.math.sigmoid or pma.t_link",
    )


def mean_refusal(log_mean: Form) -> Refusal:
    """Explain a mean count that has no exponential factor."""
    refuse_clipping([log_mean])
    if any(atom.kind == "log" and atom.argument.has("exp") for atom in log_mean.atoms()):
        return Refusal("its mean is a sum of exponentials, or of an exponential and other terms")
    return Refusal(
        "its mean has no log link that the steps can read (it may have an identity link, or an "
        "operation outside the exponential)",
        "If it equals exposure * exp(eta), as a LogNormal rate does with a Normal eta, write it so",
    )
