"""Runs in several of the user's threads at once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_augment as pma
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.start import starting_point
from tests.steps import contract


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


def test_two_runs_that_share_a_step_give_their_serial_draws():
    steps = pma.auto_step(model := contract.grouped())

    def run(seed):
        options = {"progressbar": False, "compute_convergence_checks": False, "chains": 1}
        return pma.sample(500, step=steps, model=model, random_seed=seed, **options)

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, (1, 2)))
    for seed, result in enumerate(together, 1):
        contract.assert_same_posterior(result, run(seed))


def test_a_chain_is_refused_once_another_thread_has_started_one_with_its_step():
    [step] = pma.auto_step(model := contract.dense())
    step.set_rng(np.random.default_rng(0))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(step.set_rng, np.random.default_rng(1)).result()
        with pytest.raises(RuntimeError, match="Another thread"):
            step.step(starting_point(model))


def test_blas_stays_serial_until_the_last_thread_is_done():
    first, second = serial_blas(), serial_blas()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        usual = blas_threads()
        pool.submit(first.__enter__).result()
        assert blas_threads() == {1}
        with second:
            pool.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == usual
