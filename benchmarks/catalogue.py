"""Every raced model, in sets. The first line of a model's docstring credits its data."""

from functools import partial

from benchmarks import beside, gallery, inside, models, outcomes, priors, rows
from benchmarks.unseen import first, fourth, fourth_edges, second, third, third_edges

SETS = {
    "fourth": fourth.MODELS,
    "fourth_edges": fourth_edges.MODELS,
    "third": third.MODELS,
    "third_edges": third_edges.MODELS,
    "second": second.MODELS,
    "first": first.MODELS,
    "papers": models.MODELS,
    "gallery": gallery.MODELS,
    "inside": inside.MODELS,
    "outcomes": outcomes.MODELS,
    "priors": priors.MODELS,
    "beside": beside.MODELS,
    "rows": rows.MODELS,
}
BUILDERS = {build.__name__: build for members in SETS.values() for build in members}
# On the usual spelling of this one, NUTS needs over an hour.
FOR_NUTS = {models.insteval_ordinal: partial(models.insteval_ordinal, by_hand=True)}
for _models in (third, third_edges, fourth, fourth_edges):  # With their labels summed out.
    FOR_NUTS |= _models.FOR_NUTS
# Where NUTS on the model as written is no reference: another spelling, or exact draws.
REFERENCE = third_edges.REFERENCE | fourth_edges.REFERENCE
EXACT = third_edges.EXACT | fourth_edges.EXACT
# Large models, on which nutpie's other adaptation is slower and takes minutes to try.
ADAPTATION = dict.fromkeys(["insteval_ordinal", "insteval_normal", "sp500_volatility"], "diag")
ADAPTATION |= {"flights_probit": "low_rank", "verbagg_logit": "diag", "ripley_kernel": "diag"}


def chosen(names):
    """Return the models that some names of models and of sets stand for; all, for no name."""
    if unknown := set(names) - {*SETS, *BUILDERS}:
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose among {[*SETS, *BUILDERS]}.")
    return [build for name in names or SETS for build in SETS.get(name) or [BUILDERS[name]]]
