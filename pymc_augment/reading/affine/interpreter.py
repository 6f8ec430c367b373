"""Prove that a graph is affine in the Gaussian coordinates.

Three kinds of variable meet here. *Coordinates* must enter linearly. *Hyperparameters* are the
step's other variables, and whatever is computed from them goes on the tape. The *context* belongs
to other steps: what depends on it alone is evaluated with NumPy, and fed to registers.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.affine.recorder import Recorder, TooLong
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.dependence import INDEXING, Variables, postorder
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph, NotAffine, Unreadable, Values
from pymc_augment.reading.limits import ROW_BY_ROW

_OPENED = INDEXING | {"DimShuffle", "Join", "Alloc", "Second", "Cast", "Identity", "ViewOp"}
_OPENED |= {"Mul", "TrueDiv", "Add", "Sub", "Neg"}


class Interpreter:
    """Turns graphs into `Affine` values. ``rule`` gives a node's value once its parents are read.

    Attributes
    ----------
    known : dict
        What has been read. The caller enters the step's own variables here.
    feeds : dict
        Graphs of the context, and the registers that they fill.
    baked : set
        The context variables whose present values set an index, a length or a sparse design.
    baked_matrices : list
        The values that did so.
    gaps : list
        An error for each design whose NaN or inf was read as zero. See `check_gaps`.
    """

    def __init__(
        self,
        graph: ModelGraph,
        values: Values,
        recorder: Recorder,
        gaussians: Sequence[Variable],
        hypers: Sequence[Variable],
        rule: Callable[["Interpreter", Variable], Affine],
    ) -> None:
        self._rule = rule
        self.graph, self.values, self.recorder = graph, values, recorder
        self._gaussians, self._hypers = frozenset(gaussians), frozenset(hypers)
        self._owned = self._gaussians | self._hypers
        self.known: dict[Variable, Affine] = {}
        self.feeds: dict[Variable, Array] = {}
        self._repeating: dict[Variable, bool] = {}
        self.baked: set[Variable] = set()
        self.baked_matrices: list[Array] = []
        self.gaps: list[UnsupportedModelError] = []

    def is_numeric(self, variable: Variable) -> bool:
        """Say whether a graph is free of the step's own variables."""
        return not self.owned_in(variable)

    def owned_in(self, *variables: Variable) -> Variables:
        """Return the step's variables that some graphs depend on."""
        return self.graph.depends(*variables) & self._owned

    def gaussians_in(self, variable: Variable) -> Variables:
        """Return the step's Gaussian variables that a graph depends on."""
        return self.graph.depends(variable) & self._gaussians

    def read(self, root: Variable) -> Affine:
        """Return a graph's value."""
        if self.is_numeric(root):
            if not self.graph.depends(root):
                return Affine.constant(self.values[root])
            if self._repeats(root):
                if root not in self.known:
                    self.known[root] = self._rule(self, root)
                return self.known[root]
            if root not in self.feeds:
                self._bake_lengths(root)
                self.feeds[root] = self.recorder.inputs(self.values[root])
            return Affine.of_registers(self.feeds[root])

        def parents(variable: Variable) -> list[Variable]:
            better = self.graph.stable(variable)
            every = self.graph.value_parents(variable) if better is variable else [better]
            return [parent for parent in every if not self.is_numeric(parent)]

        for variable in postorder([root], parents, self.known):
            self._bake_lengths(variable)
            try:
                self.known[variable] = self._rule(self, variable)
            except TooLong:
                raise self.not_a_scale(variable, ROW_BY_ROW) from None
        return self.known[root]

    def _repeats(self, root: Variable) -> bool:
        """Say whether a graph of the context is simple arithmetic on an index that repeats entries.

        What is indexed is then fed in its place, so that equal entries share a register.
        """
        graph = self.graph

        def parents(variable: Variable) -> list[Variable]:
            node = None if variable in graph.definitions else variable.owner
            if node is None or kind(node) not in _OPENED or graph.lengths(variable):
                return []
            if kind(node) in INDEXING and graph.depends(*node.inputs[1:]):
                return []
            is_float = getattr(variable.type, "dtype", "").startswith("float")
            return [p for p in graph.value_parents(variable) if is_float and graph.depends(p)]

        for variable in postorder([root], parents, self._repeating):
            below = parents(variable)
            spreads = bool(below) and kind(variable.owner) in INDEXING
            spreads = spreads and np.size(self.values[variable]) > np.size(self.values[below[0]])
            self._repeating[variable] = spreads or any(self._repeating[p] for p in below)
        return self._repeating[root]

    def _bake_lengths(self, variable: Variable) -> None:
        """Note what sets a graph's shape, since an `Affine` holds the present one."""
        setters = self.graph.lengths(variable)
        if owned := setters & self._owned:
            raise Unreadable(owned, "it sets the length of an array")
        self.baked |= setters

    def check_gaps(self, root: Variable) -> None:
        """Refuse a design's NaN or inf, unless a switch or an index keeps it out of a graph."""
        if not self.gaps:
            return
        point, rng = self.values.point, np.random.default_rng(0)
        names = self.graph.names(self._gaussians)
        far = {name: rng.normal(0, 1e6, np.shape(point[name])) for name in names}
        opposite = {name: -value for name, value in far.items()}
        # An inf that meets a coefficient changes sign with it, unlike that of a zero exposure.
        with np.errstate(invalid="ignore"):
            if np.isnan(sum(Values(self.graph, point | at)[root] for at in (far, opposite))).any():
                raise self.gaps[-1]

    def check_free_of_coordinates(self, variable: Variable, role: str) -> None:
        """Raise `NotAffine` for the Gaussian variables that enter a graph."""
        if culprits := self.gaussians_in(variable):
            raise NotAffine(culprits, f"it enters {role}")

    def registers(self, variable: Variable, role: str) -> Array:
        """Record a graph that must be free of the coordinates."""
        self.check_free_of_coordinates(variable, role)
        try:
            return self.read(variable).registers(self.recorder)
        except TooLong:
            raise self.not_a_scale(variable, ROW_BY_ROW) from None

    def requirement(self, condition: Variable, if_met: int) -> Array:
        """Record a check of a parameter, which gives NaN when it fails."""
        holds = self.registers(condition, "a check of a parameter")
        return self.recorder.apply("switch", holds, if_met, self.recorder.constants(np.nan))

    def has_coordinates(self, variable: Variable) -> bool:
        """Say whether a graph depends on a Gaussian variable of the step."""
        return bool(self.gaussians_in(variable))

    def not_a_scale(self, variable: Variable, reason: str) -> Unreadable:
        """Blame the hyperparameters behind a graph."""
        return Unreadable(self.graph.depends(variable) & self._hypers or self._hypers, reason)

    def bake(self, variable: Variable, derived: Array | None = None) -> Any:
        """Return a numeric graph's value, or one derived from it, for a design to hold."""
        value = self.values[variable] if derived is None else derived
        if behind := self.graph.depends(variable):
            self.baked |= behind
            self.baked_matrices.append(value)
        return value

    def unsupported(self, variable: Variable, what: str) -> Unreadable:
        """Blame the variables that pass through an operation with no rule."""
        if culprits := self.gaussians_in(variable):
            return NotAffine(
                culprits,
                f"it reaches the predictor through {what}, which is not known to be linear",
            )
        return self.not_a_scale(variable, f"it passes through {what}, which has no rule here")
