"""Print the cost of one draw of every variate, as a Markdown table.

Run it as ``python -m benchmarks.variates``. Each figure is the best of several runs, in CPU time
on one core, and includes Python's cost of the call. Predictors and tilts are N(0, 1.5**2).
"""

import argparse
import time
import timeit
from functools import partial

import numpy as np
from scipy.special import expit

from pymc_augment.calls.routine import Routine
from pymc_augment.families.logistic import BinaryLogistic, OrderedLogistic
from pymc_augment.families.poisson import InterarrivalPoisson, PoissonLog
from pymc_augment.families.polya_gamma import NegativeBinomialLog
from pymc_augment.families.probit import BinaryProbit, OrderedProbit
from pymc_augment.families.student import BinaryStudent, OrderedStudent
from pymc_augment.variates.gamma import fill_gamma
from pymc_augment.variates.kolmogorov import mix_residuals
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.polya_gamma import filling_polya_gamma
from pymc_augment.variates.polya_gamma_unit import fill_unit_polya_gamma
from pymc_augment.variates.stream import new_stream

CUTPOINTS = np.array([-1.0, 0.0, 1.0])


def variates(rows):
    """Yield the name of each variate, and a function that draws one for every row."""
    rng = np.random.default_rng(0)
    stream, eta = new_stream(rng), rng.normal(0, 1.5, rows)
    precision, score = np.empty((2, rows))
    binary = rng.random(rows) < expit(eta)
    residuals = rng.logistic(size=rows)
    levels = np.searchsorted(CUTPOINTS, eta + residuals)
    counts = rng.poisson(np.exp(eta))

    def latents(family):
        return Routine(family.augmenting(eta, stream, precision, score))

    def mixing_variance():
        score[:] = residuals
        mix_residuals(stream, precision, score)

    yield "normal", partial(fill_normal, stream, score)
    yield "gamma, shape 4.5", partial(fill_gamma, stream, 4.5, score)
    yield "truncated normal, one side", latents(BinaryProbit(binary))
    yield "truncated normal, interval", latents(OrderedProbit(levels, CUTPOINTS))
    for nu in 1, 8:
        name = f"truncated t({nu}) and its precision"
        yield f"{name}, one side", latents(BinaryStudent(binary, nu))
        yield f"{name}, interval", latents(OrderedStudent(levels, CUTPOINTS, nu))
    yield "Kolmogorov-Smirnov mixing variance", mixing_variance
    name = "truncated logistic and its variance"
    yield f"{name}, one side", latents(BinaryLogistic(binary))
    yield f"{name}, interval", latents(OrderedLogistic(levels, CUTPOINTS))
    yield "Pólya-Gamma, every shape 1", partial(fill_unit_polya_gamma, stream, eta, precision)
    for shape in 0.3, 2, 3.9, 4, 10, 100, 10_000, 1_000_000:
        shapes = np.full(rows, float(shape))
        yield (
            f"Pólya-Gamma, shape {shape:,}",
            Routine(filling_polya_gamma(stream, shapes, eta, score)),
        )
    yield "negative binomial latent, alpha 2", latents(NegativeBinomialLog(counts, np.array([2.0])))
    yield "Poisson latents, two a row", latents(PoissonLog(counts))
    yield "Poisson latents, every gap", latents(InterarrivalPoisson(counts))


def nanoseconds(draw, rows):
    """Return the cost a row, after a first call that compiles."""
    draw()
    calls = max(200_000 // rows, 1)
    runs = timeit.repeat(draw, timer=time.process_time, number=calls, repeat=7)
    return 1e9 * min(runs) / (calls * rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 4000], help="rows a call")
    sizes = parser.parse_args().rows
    if min(sizes) < 1:
        parser.error("--rows takes positive numbers")
    columns = [{name: nanoseconds(draw, rows) for name, draw in variates(rows)} for rows in sizes]
    print("| variate |", *(f"ns a row, {rows:,} rows a call |" for rows in sizes))
    print("|---|" + "--:|" * len(sizes))
    for name in columns[0]:
        print(f"| {name} |", *(f"{column[name]:.1f} |" for column in columns))


if __name__ == "__main__":
    main()
