"""Categorical and multinomial outcomes, whose probabilities are a softmax along the last axis."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import CategoricalRV, MultinomialRV

from pymc_augment.compiling import Array
from pymc_augment.families.multinomial import Softmax
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.likelihood import algebra
from pymc_augment.reading.likelihood.algebra import ZERO, Form, lone, product
from pymc_augment.reading.likelihood.distributions import Values, reads
from pymc_augment.reading.likelihood.entries import Axis, Entries, View, current_length
from pymc_augment.reading.likelihood.links import Links, node_of
from pymc_augment.reading.likelihood.ordered import cumulative_cdfs, read_ordered
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.rebuilding import axes_of, broadcast_like
from pymc_augment.reading.likelihood.refusals import Refusal
from pymc_augment.reading.limits import check_levels
from pymc_augment.reading.outcomes import Likelihood, Observations, Observed

# Stands for a predictor of -inf. Its exponential is zero beside that of any other.
_NOT_ON_OFFER = -1e12
_WRONG_AXIS = (
    "its softmax is taken over the wrong axis: the last axis holds the classes",
    "Pass axis=-1 (the default, axis=None, normalises the whole array)",
)


class Categorical(Likelihood):
    """One of several classes. They lie along the last axis of eta, and each is a predictor."""

    outcome = "categorical"
    joint = Softmax
    is_log_concave = True

    def split(self, rows: Observations, etas: list[Affine]) -> list[Affine]:
        check_levels(rows.name, levels := etas[0].shape[-1], rows.entries)
        whole = rows.spread(etas[0].without_common_terms(), levels)
        terms = []
        for term in whole.terms:
            if term.source is None and (absent := np.isneginf(term.weight)).any():
                rows.absent = rows.absent | np.broadcast_to(absent, whole.shape).reshape(-1, levels)
                term = replace(term, weight=np.where(absent, _NOT_ON_OFFER, term.weight))
            terms.append(term)
        return [one.view(np.ravel) for one in Affine(whole.shape, tuple(terms)).unstack(-1)]

    def _check_offered(self, rows: Observations, counts: Array) -> None:
        if not rows.formula.names and (wrong := rows.absent & (counts.T > 0)).any():
            row, level = np.argwhere(wrong)[0]
            raise self.error(
                f"row {row} chose class {level}, whose predictor is -inf there",
                "Correct that row's outcome, or the classes that it has on offer",
            )

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        y = self.labels(data.y, levels := len(rows.predictors))
        self._check_offered(rows, counts := (y == np.arange(levels)[:, None]).astype(np.int64))
        return [data._replace(y=own) for own in counts]


class Multinomial(Categorical):
    """The counts of the classes in the given ``trials``."""

    outcome = "multinomial"
    event_axes = 1

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        counts = np.ascontiguousarray(self.counts(data.y).reshape(-1, len(rows.predictors)).T)
        totals, trials = counts.sum(axis=0), rows.flat(data.givens["trials"])
        if not rows.formula.names and (wrong := totals != trials).any():
            row = wrong.argmax()
            raise self.error(
                f"the counts of row {row} add up to {totals[row]}, but n is {trials[row]}",
                "Correct that row, or give each row its own n",
            )
        self._check_offered(rows, counts)
        return [data._replace(y=own, givens={"trials": totals}) for own in counts]


@reads(CategoricalRV, "Categorical, OrderedProbit, OrderedLogistic")
@reads(MultinomialRV, "Multinomial")
def _read(rv: Variable, values: Values, *parameters: Variable) -> Likelihood:
    *trials, p = parameters
    if (levels := current_length(p, p.ndim - 1, values)) < 2:
        raise Refusal("it has one level only", "Put the levels along the last axis of p")
    predictors = Predictors(values, levels)
    if (eta := _whole_softmax(p, Links(predictors))) is None:
        links, rows = Links(predictors, by_column=True), tuple(map(Axis, range(p.ndim - 1)))
        columns = [links.level(Entries.of(p, (*rows, k))) for k in range(levels)]
        eta = _softmax_by_columns(p, columns, links)
    if eta is None:
        cdfs = cumulative_cdfs(columns)
        if not trials:
            return read_ordered(rv, cdfs, predictors, p.ndim - 1)
        if levels > 2 or cdfs[0].link != "logit":
            raise Refusal(
                "it counts ordered levels, as pm.OrderedMultinomial does",
                "Write one row per response with pm.OrderedLogistic or pm.OrderedProbit",
            )
        eta = _stack_classes(p, [ZERO, -cdfs[0].argument], links)
    if trials:
        return Multinomial(rv, "logit", (eta,), givens={"trials": trials[0]})
    return Categorical(rv, "logit", (eta,))


def _whole_softmax(p: Variable, links: Links) -> Variable | None:
    """Return the predictor of a softmax that is written for all classes at once."""
    classes = Axis(p.ndim - 1)
    eta = _logits(links.form(Entries.whole(p)), classes, links)
    if eta is None:
        return None
    eta = Form(item for item in eta.terms.items() if not _is_shift(item[0], classes))
    tensor = links.predictors.build(eta, p.ndim)
    return broadcast_like(tensor, p) if tensor.broadcastable[-1] else tensor


def _softmax_by_columns(p: Variable, columns: list[Form], links: Links) -> Variable | None:
    """Return the predictor of columns written as weight[k] / (weight[0] + weight[1] + ...)."""
    for atom, n in columns[0].as_term()[0]:
        if atom.kind == "bracket" and n == -1 and atom.argument.has("exp"):
            weights = [column * atom.argument for column in columns]
            positive = all(len(weight.terms) == 1 and weight.leading > 0 for weight in weights)
            if positive and sum(weights, ZERO) == atom.argument:
                return _stack_classes(p, [algebra.log(weight) for weight in weights], links)
    return None


def _stack_classes(p: Variable, logits: list[Form], links: Links) -> Variable:
    """Join a predictor per class along a last axis."""
    tensors = [broadcast_like(links.predictors.build(form, p.ndim - 1), p) for form in logits]
    return pt.stack(tensors, axis=-1)


def _logits(form: Form, classes: Axis, links: Links) -> Form | None:
    if len(form.terms) != 1:
        return None
    if (entries := node_of(form, "Softmax")) is None and form.atom and form.atom.kind == "exp":
        entries = node_of(form.atom.argument, "LogSoftmax")
    if entries is not None:
        source = entries.variable.owner.inputs[0]
        if [entries.view[axis] for axis in _reduced_axes(entries)] != [classes]:
            raise Refusal(*_WRONG_AXIS)
        return links.predictors.form(Entries.of(source, entries.view))

    # weights / sum(weights), with the sum as a divisor or as a logarithm in the exponent
    for atom, n in form.as_term()[0]:
        if n == -1 and form.has("exp") and (total := node_of(algebra.single(atom), "Sum")):
            weights = form * algebra.single(atom)
            if weights == links.form(_summands(total, classes)):
                return algebra.log(weights)
        for monomial, c in atom.argument.terms.items() if atom.kind == "exp" else ():
            if c == -1 and (summed := _log_total(product(monomial), classes, links)) is not None:
                weights = form * algebra.exp(product(monomial))
                if weights == summed:
                    return algebra.log(weights)
    return None


def _log_total(form: Form, classes: Axis, links: Links) -> Form | None:
    """Return the weights, if a form is the logarithm of their sum over the classes."""
    if total := node_of(form, "LogSumExp"):
        return algebra.exp(links.predictors.form(_summands(total, classes)))
    if (log := node_of(form, "Log")) and (total := node_of(links.form(log.operands()[0]), "Sum")):
        return links.form(_summands(total, classes))
    return None


def _all_reduced_axes(entries: Entries) -> list[int]:
    node = entries.variable.owner
    axis, ndim = node.op.axis, node.inputs[0].ndim
    axes = range(ndim) if axis is None else [axis] if isinstance(axis, int) else axis
    return sorted(axis % ndim for axis in axes)


def _reduced_axes(entries: Entries) -> list[int]:
    source = entries.variable.owner.inputs[0]
    return [axis for axis in _all_reduced_axes(entries) if not source.broadcastable[axis]]


def _summands(total: Entries, classes: Axis) -> Entries:
    """Return the entries that a sum adds up, laid out along the classes."""
    if classes.number in total.axes or len(_reduced_axes(total)) != 1:
        raise Refusal(*_WRONG_AXIS)
    view: View = total.view
    for axis in _all_reduced_axes(total):
        view = (*view[:axis], classes, *view[axis:])
    return Entries.of(total.variable.owner.inputs[0], view)


def _is_shift(monomial: algebra.Monomial, classes: Axis) -> bool:
    """Whether a term is a row's maximum or the like, subtracted only against overflow."""
    atom = lone(monomial)
    if atom is None or atom.kind != "leaf" or classes.number in axes_of(algebra.single(atom)):
        return False
    return atom.argument.operation in ("Max", "LogSumExp", "Log")
