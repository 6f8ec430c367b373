"""Which sampled variables a graph's value depends on, and which its shape does."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type_other import SliceType

from pymc_augment.reading.evaluate import kind

Variables: TypeAlias = frozenset[Variable]

INDEXING = frozenset({"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"})
WRITES = frozenset({"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"})
# Operations whose shape follows from the shapes of their inputs, even if those are integers.
_SHAPED_BY_SHAPES = WRITES | {"Dot", "Join", "CumOp", "SpecifyShape", "ViewOp", "Shape", "Shape_i"}


def postorder(
    roots: Iterable[Variable],
    parents: Callable[[Variable], Sequence[Variable]],
    done: Mapping[Variable, Any],
) -> Iterator[Variable]:
    """Yield each variable after its parents. The caller enters it in ``done`` before going on."""
    stack = list(roots)
    while stack:
        if stack[-1] in done:
            stack.pop()
        elif waiting := [parent for parent in parents(stack[-1]) if parent not in done]:
            stack += waiting
        else:
            yield stack.pop()


def is_discrete(variable: Variable) -> bool:
    """Say whether a variable holds integers or truth values."""
    return getattr(variable.type, "dtype", "").startswith(("int", "uint", "bool"))


class Dependence:
    """Follows graphs back to sampled variables.

    ``sources`` gives the free variable that each input stands for, and ``definitions`` the graphs
    that replace some variables.
    """

    def __init__(
        self, sources: Mapping[Variable, Variable], definitions: Mapping[Variable, Variable]
    ) -> None:
        self.definitions = definitions
        self._depends = {source: frozenset([rv]) for source, rv in sources.items()}
        self._lengths: dict[Variable, Variables] = {}

    def parents(self, variable: Variable) -> Sequence[Variable]:
        """Return what a variable is computed from."""
        if variable in self.definitions:
            return [self.definitions[variable]]
        return variable.owner.inputs if variable.owner else []

    def value_parents(self, variable: Variable) -> Sequence[Variable]:
        """Return the parents whose values matter, and not just their shapes."""
        node = None if variable in self.definitions else variable.owner
        lends = node is not None and kind(node) in ("Shape", "Shape_i", "Second")
        return self.parents(variable)[lends:]

    def depends(self, *variables: Variable | None) -> Variables:
        """Return the free variables that some graphs depend on, if only through a length.

        A source of randomness outside the model, such as a minibatch, counts as one of them.
        """
        known = self._depends
        if len(variables) == 1 and variables[0] in known:
            return known[variables[0]]
        roots = [v for v in variables if v is not None]
        for variable in postorder(roots, self.parents, known):
            own = frozenset([variable] if isinstance(variable.type, RandomType) else [])
            lengths = [self._lengths[p] for p in self.parents(variable) if p in self._lengths]
            node = None if variable in self.definitions else variable.owner
            if node and None in getattr(variable.type, "shape", ()):
                setters = (known[parent] for parent in _length_inputs(node))
                if moving := frozenset().union(*lengths, *setters):
                    self._lengths[variable] = moving
            known[variable] = own.union(*lengths, *(known[p] for p in self.value_parents(variable)))
        return frozenset().union(*(known[root] for root in roots))

    def lengths(self, variable: Variable) -> Variables:
        """Return the free variables that may change a graph's shape."""
        self.depends(variable)
        return self._lengths.get(variable, frozenset())


def _length_inputs(node: Apply) -> Sequence[Variable]:
    """Return the inputs whose values may set a length. Of an unknown operation, any integer may."""
    op, name, inputs = node.op, kind(node), node.inputs
    if (
        isinstance(op, Elemwise | DimShuffle | CAReduce | CheckAndRaise)
        or name in _SHAPED_BY_SHAPES
    ):
        return []
    if name in ("ARange", "Nonzero", "Unique"):
        return inputs
    if name == "IfElse":
        return inputs[:1]
    if name not in INDEXING:
        return [v for v in inputs if is_discrete(v)]
    # A slice or a mask picks more entries or fewer; an index picks as many as it has.
    slices = [s for s in getattr(op, "idx_list", ()) if isinstance(s, slice) and s != slice(None)]
    return [
        v
        for v in inputs[1:]
        if isinstance(v.type, SliceType)
        or getattr(v.type, "dtype", "") == "bool"
        or (slices and not getattr(v.type, "ndim", 0))
    ]
