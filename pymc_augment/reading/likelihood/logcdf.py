"""Recognise PyMC's own log-CDF graphs by matching them against ones the installed PyMC builds."""

import math
from functools import cache
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import dist_math
from pytensor.graph.basic import Variable

from pymc_augment.reading.likelihood.constants import constant_value
from pymc_augment.reading.likelihood.entries import Axis, Entries

# PyMC's function for each log-CDF, and the order of its arguments.
_BUILDERS = {
    "normal": (dist_math.normal_lcdf, "mu sigma x"),
    "normal_survival": (dist_math.normal_lccdf, "mu sigma x"),
    "normal_interval": (dist_math.log_diff_normal_cdf, "mu sigma x lower"),
    "logistic": (pm.Logistic.logcdf, "x mu sigma"),
    "cauchy": (pm.Cauchy.logcdf, "x mu sigma"),
    "t": (pm.StudentT.logcdf, "x nu mu sigma"),
}
_CANDIDATES = {
    "Switch": ("normal", "normal_survival"),
    "Add": ("normal_interval",),
    "CheckParameterValue": ("logistic", "cauchy", "t", "normal", "normal_survival"),
}
_NORMAL_CHECK = "sigma > 0"


class LogCdf(NamedTuple):
    """A log-CDF graph: its name, and its arguments as entries along the graph's own axes."""

    name: str
    arguments: dict[str, Entries]

    def argument(self, name: str, at: Entries) -> Entries:
        """Return the entries of an argument behind some entries of the graph."""
        found = self.arguments[name]
        view = tuple(at.view[k.number] if isinstance(k, Axis) else k for k in found.view)
        return Entries.of(found.variable, view)


@cache
def _template(name: str) -> Variable:
    builder, arguments = _BUILDERS[name]
    return builder(*map(pt.dscalar, arguments.split()))


def match_logcdf(variable: Variable) -> LogCdf | None:
    """Return the log-CDF that a variable is, if it is one."""
    entries = Entries.whole(variable)
    if entries.operation == "Add" and all(v.operation != "Switch" for v in entries.operands()):
        return None  # Spares most models the building of a template.
    for name in _CANDIDATES.get(entries.operation, ()):
        template, graph = _template(name), entries
        if entries.operation == "CheckParameterValue":
            # Only PyMC's own check may be dropped: any other could constrain the coefficients.
            message = _NORMAL_CHECK
            if Entries.whole(template).operation == "CheckParameterValue":
                message, template = template.owner.op.msg, template.owner.inputs[0]
            if variable.owner.op.msg != message:
                continue
            graph = Entries.of(variable.owner.inputs[0], entries.view)
        bound: dict[Variable, Entries] = {}
        if _matches(template, graph, bound):
            return LogCdf(name, {v.name: found for v, found in bound.items() if v.name})
    return None


def _matches(template: Variable, graph: Entries, bound: dict[Variable, Entries]) -> bool:
    graph = graph.unshuffled()
    if bound.get(template) == graph:
        return True
    if template.name:
        # A Python number that is used twice becomes two constants.
        first = bound.setdefault(template, graph)
        return first == graph or constant_value(first) == constant_value(graph) is not None
    pattern = Entries(template, ())
    if (expected := constant_value(pattern)) is not None:
        found = constant_value(graph)
        return found is not None and math.isclose(found, expected, rel_tol=1e-14)
    if graph.operation != pattern.operation:
        return False
    if len(graph.variable.owner.inputs) != len(template.owner.inputs):
        return False
    pairs = zip(template.owner.inputs, graph.operands(), strict=True)
    if not all(_matches(part, operand, bound) for part, operand in pairs):
        return False
    bound[template] = graph
    return True
