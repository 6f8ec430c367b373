"""Imports point down the layers, and close no circle among files or among folders."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pymc_augment"
WITH_PYMC = "__init__ analysis driver steps ordinal.model latent reading probits link"
PLAIN = "ordinal.jump blocks families gaussian chain kernels tape variates calls"
PLAIN += " entries sums costs compiling caching errors version"
LAYERS = f"{WITH_PYMC} {PLAIN}".split()


def read_imports():
    """Map each module to all that it imports, inside functions and for annotations too."""
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        own = {name.removeprefix("pymc_augment.") for name in names if "pymc_augment." in name}
        found[module] = own & paths.keys() | {n.split(".")[0] for n in names} & {"pymc", "pytensor"}
    return {module: names for module, names in found.items() if names}


def rank(module):
    if module in ("pymc", "pytensor"):
        return len(WITH_PYMC.split()) - 0.5
    [layer] = [layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")]
    return LAYERS.index(layer)


def check(imports):
    for module, names in imports.items():
        for name in names:
            assert rank(module) <= rank(name), f"{module} imports {name}, which is above it"
    for depth in (2, 3, None):  # A sub-folder as a whole, then each file.
        graph = {}
        for module, names in imports.items():
            cut = [".".join(name.split(".")[:depth]) for name in (module, *names)]
            graph.setdefault(cut[0], set()).update(set(cut) - {cut[0]})
        TopologicalSorter(graph).prepare()


def test_the_package_keeps_its_layers():
    imports = read_imports()
    assert "blocks.regression.moves.sweep" in imports["blocks.regression.table"]
    check(imports)


def reached_from(folder, imports):
    """Return all that a folder's modules import, however indirectly."""
    found, waiting = set(), [module for module in imports if module.startswith(f"{folder}.")]
    while waiting:
        new = imports.get(waiting.pop(), set()) - found
        found |= new
        waiting += new
    return found


@pytest.mark.parametrize("folder", ["chain", "kernels"])
def test_the_chain_and_the_kernels_know_nothing_of_a_regression(folder):
    layers = {module.split(".")[0] for module in reached_from(folder, read_imports())}
    assert "calls" in layers
    assert layers <= {folder, "variates", "calls", "sums", "costs", "compiling", "caching"}


def test_a_regressions_posterior_knows_no_move():
    reached = reached_from("blocks.regression.posterior", read_imports())
    of_blocks = {module for module in reached if module.startswith("blocks.")}
    assert all(module.startswith("blocks.regression.posterior.") for module in of_blocks)
    assert {m for m in reached if m.startswith("kernels.")} == {
        "kernels.target",
        "kernels.rejected",
    }


@pytest.mark.parametrize(
    ("module", "name", "error"),
    [
        ("chain.turn", "blocks.regression.block", AssertionError),
        ("blocks.regression.block", "pytensor", AssertionError),
        ("blocks.regression.posterior.density", "blocks.regression.moves.move", CycleError),
        ("chain.plan", "chain.block", CycleError),
    ],
)
def test_a_wrong_import_is_caught(module, name, error):
    imports = read_imports()
    with pytest.raises(error):
        check(imports | {module: {*imports[module], name}})
