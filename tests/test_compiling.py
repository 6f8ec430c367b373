"""Kernels run from any kind of installation, each in an interpreter of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_augment

CALL = """
import numpy as np
from pymc_augment.probe.caller import shifted
print(shifted(np.ones(1)), sum(shifted.stats.cache_hits.values()))
"""


@pytest.fixture
def package(tmp_path):
    """A package of the compiling modules and one kernel, whose constant comes from another file."""
    root = tmp_path / "site" / "pymc_augment"
    (root / "probe").mkdir(parents=True)
    for name in ("compiling.py", "caching.py"):
        shutil.copy(Path(pymc_augment.__file__).with_name(name), root)
    (root / "__init__.py").touch()
    (root / "probe/__init__.py").touch()
    (root / "constants.py").write_text("SHIFT = 1\n")
    (root / "probe/caller.py").write_text(
        "from pymc_augment.compiling import kernel\n"
        "from pymc_augment.constants import SHIFT\n"
        "@kernel\n"
        "def shifted(x):\n"
        "    return x[0] + SHIFT\n"
    )
    return root


def run(code, path, folder, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = inherited | {"PYTHONPATH": str(path), "XDG_CACHE_HOME": str(folder)} | environment
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


def test_compiling_is_announced_once_and_loading_is_not(package, tmp_path):
    code = f"""
import logging, sys
logging.basicConfig(stream=sys.stdout, level=logging.INFO)
{CALL}
shifted((1.0,))
"""
    counts = [run(code, package.parent, tmp_path).count("is compiling") for _ in range(2)]
    assert counts == [1, 0]


def test_importing_the_package_loads_nothing_until_a_name_is_used(tmp_path):
    code = """
import sys
before = set(sys.modules)
import pymc_augment
print([name for name in set(sys.modules) - before if name.startswith(("pymc", "num", "arviz"))])
"""
    assert run(code, Path(pymc_augment.__file__).parents[1], tmp_path) == "['pymc_augment']"
    names = {}
    exec("from pymc_augment import *", names)
    assert all(names[name].__name__ == name for name in pymc_augment.__all__)
    assert set(pymc_augment.__all__) <= set(dir(pymc_augment))
    assert not hasattr(pymc_augment, "unknown")


def test_kernels_are_cached_from_a_zip(package, tmp_path):
    archive = shutil.make_archive(str(tmp_path / "package"), "zip", package.parent)
    assert [run(CALL, archive, tmp_path) for _ in range(2)] == ["2.0 0", "2.0 1"]


def test_an_upgrade_under_an_open_process_leaves_no_stale_code_and_no_old_files(package, tmp_path):
    constants, cache = package / "constants.py", package / "probe/__pycache__"
    upgrade = f"""
import pathlib, pymc_augment.probe.caller as caller
caller.shifted((1.0,))
pathlib.Path({str(constants)!r}).write_text("SHIFT = 2")
"""
    assert run(upgrade + CALL, package.parent, tmp_path) == "2.0 0"
    old = set(cache.iterdir())
    assert sorted(file.suffix for file in old) == [".nbc", ".nbi"]  # From before the upgrade.
    (foreign := cache / "another.nbi").touch()
    assert [run(CALL, package.parent, tmp_path) for _ in range(2)] == ["3.0 0", "3.0 1"]
    assert foreign.exists() and not any(file.exists() for file in old)


@pytest.mark.slow
def test_a_zip_with_nowhere_to_cache_still_runs(package, tmp_path):
    archive = shutil.make_archive(str(tmp_path / "package"), "zip", package.parent)
    assert run(CALL, archive, tmp_path, XDG_CACHE_HOME=archive) == "2.0 0"


@pytest.mark.slow
def test_without_the_compiler_the_package_imports_and_a_step_says_why_it_cannot_run(tmp_path):
    code = """
import pymc as pm, pymc_augment as pma
with pm.Model():
    pm.Bernoulli("y", logit_p=pm.Normal("a"), observed=[0, 1])
    try:
        pma.auto_step()
    except RuntimeError as error:
        print(error)
"""
    root = Path(pymc_augment.__file__).parents[1]
    assert "NUMBA_DISABLE_JIT" in run(code, root, tmp_path, NUMBA_DISABLE_JIT="1")


def halved(data):
    return data[: len(data) // 2]


def with_zeros_inside(data):
    return data[: len(data) // 3] + bytes(64) + data[len(data) // 3 + 64 :]


@pytest.mark.parametrize(
    ("suffix", "damage"), [("nbc", halved), ("nbc", with_zeros_inside), ("nbi", halved)]
)
def test_a_damaged_cache_file_costs_one_compile(suffix, damage, package, tmp_path):
    run(CALL, package.parent, tmp_path)
    [file] = package.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(CALL, package.parent, tmp_path) for _ in range(2)] == ["2.0 0", "2.0 1"]


def test_without_numbas_private_classes_its_public_cache_serves(package, tmp_path):
    code = "import numba.core.caching as caching; del caching.CompileResultCacheImpl" + CALL
    assert [run(code, package.parent, tmp_path) for _ in range(2)] == ["2.0 0", "2.0 1"]
    assert not list(package.rglob("pma-*"))


def test_ctrl_c_during_the_first_compile_is_raised_after_it(package, tmp_path):
    code = """
import signal
import numpy as np
from numba.core.typing.context import BaseContext
from pymc_augment.probe.caller import shifted

signal.signal(signal.SIGINT, signal.default_int_handler)
usual = BaseContext.insert_attributes

def interrupted_once(self, template):
    if type(template).__name__ == "ArrayAttribute":
        BaseContext.insert_attributes = usual
        signal.raise_signal(signal.SIGINT)
    usual(self, template)

BaseContext.insert_attributes = interrupted_once
try:
    shifted(np.ones(1))
except KeyboardInterrupt:
    print("interrupted", shifted(np.ones(1)), signal.getsignal(signal.SIGINT).__name__)
"""
    assert run(code, package.parent, tmp_path) == "interrupted 2.0 default_int_handler"
