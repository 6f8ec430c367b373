"""Sample through PyMC's own loop, with this package's steps in it or without."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import get_random_generator

from pymc_augment.driver.arguments import beside_steps, needs_pymcs_loop
from pymc_augment.driver.outputs import Outputs
from pymc_augment.driver.remote import concatenated, each_chain
from pymc_augment.driver.request import USUAL_TUNE, Request
from pymc_augment.driver.share import with_nuts
from pymc_augment.driver.spawning import main_not_imported
from pymc_augment.driver.starts import possible_starts
from pymc_augment.driver.switch import hand_over
from pymc_augment.driver.watcher import Watcher
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.plain import plain_model
from pymc_augment.reading.start import starting_point
from pymc_augment.steps.compat import ChainStep
from pymc_augment.steps.step import share_of
from pymc_augment.steps.ties import warn_of_ties


def sample_by_pymc(
    model: pm.Model,
    steps: list[Any],
    request: Request,
    others: dict[str, Any],
    executor: Executor | None,
) -> Any:
    """Return what ``pm.sample`` does. With no step of ours, it gets the arguments as they came."""
    options = request.for_pymc()
    has_ours = any(isinstance(step, ChainStep) for step in steps)
    if has_ours:
        others, for_nuts = beside_steps(others)
        for share in filter(None, map(share_of, steps)):
            warn_of_ties(plain_model(model), share.bindings, share.source.start)
        if {value for step in steps for value in step.vars} == set(model.value_vars):
            options["tune"] = request.tuning(steps)
        else:
            steps = with_nuts(model, steps, for_nuts)
    if steps:
        options["step"] = steps
        starts, rngs = request.starts_by_name(), request.generators()
        options["initvals"] = possible_starts(plain_model(model), starts, rngs)
    options |= others
    if others.get("trace") is None:
        with suppress(UnsupportedModelError):  # PyMC may sample what cannot be read here.
            plain = plain_model(model)
            sizes = Outputs(plain, request.var_names, True, starting_point(plain)).sizes()
            request.check_memory(sizes, options.get("tune", USUAL_TUNE))
    if executor is None:
        with main_not_imported():
            return _watched(model, options)
    if needs_pymcs_loop(others):
        raise ValueError(
            "executor cannot go with a callback, a trace or return_inferencedata=False, since "
            "those need the chains in this process. Leave one of them out."
        )
    return _on_workers(model, options, executor)


def _watched(model: pm.Model, options: dict[str, Any]) -> Any:
    if "step" not in options:
        return hand_over(model=model, **options)
    watcher = Watcher(plain_model(model), then=options.get("callback"))
    return watcher.finished(hand_over(model=model, **options | {"callback": watcher}))


def _on_workers(model: pm.Model, options: dict[str, Any], executor: Executor) -> Any:
    began = time.perf_counter()
    result = concatenated(
        each_chain(executor, _one_chain(model, options), range(options["chains"]))
    )
    for group in (result.posterior, result.sample_stats):
        group.attrs["sampling_time"] = time.perf_counter() - began
    if options["compute_convergence_checks"]:
        log_warnings(run_convergence_checks(result, model))
    return result


def _one_chain(model: pm.Model, options: dict[str, Any]) -> Callable[[int], Any]:
    bits: Any = get_random_generator(options.get("random_seed")).bit_generator
    kind, seeds = type(bits), bits.seed_seq

    def run(number: int) -> Any:
        # PyMC spawns a stream for each chain, and the next child of this one is that chain's.
        earlier = seeds.n_children_spawned + number
        sequence = np.random.SeedSequence(
            seeds.entropy, spawn_key=seeds.spawn_key, n_children_spawned=earlier
        )
        alone = {"chains": 1, "cores": 1, "random_seed": np.random.Generator(kind(sequence))}
        alone |= {"progressbar": False, "compute_convergence_checks": False}
        if isinstance(options.get("initvals"), list | tuple):
            alone["initvals"] = options["initvals"][number]
        return _watched(model, options | alone)

    return run
