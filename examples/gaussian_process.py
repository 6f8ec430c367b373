"""Classification by a latent Gaussian process: exact draws beside the Laplace approximation.

B. D. Ripley simulated the 250 points. The approximation is centred on the mode, so it is too close
to zero wherever one class has the ground to itself.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import spatial, special

import pymc_augment as pma
from benchmarks.models import ripley_data
from examples import report

VARIANCE, LENGTH = 4.0, 0.5


def kernel(a, b):
    """Return the model's covariance as an array."""
    return VARIANCE * np.exp(-0.5 * spatial.distance.cdist(a, b, "sqeuclidean") / LENGTH**2)


def main(output: Path, quick: bool = False):
    points, label = (values[:: 8 if quick else 1] for values in ripley_data())
    # New points on a line that crosses the boundary between the classes.
    heights = np.linspace(-0.2, 1.1, 14)
    new = np.column_stack([np.full_like(heights, -0.3), heights])
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=VARIANCE * pm.gp.cov.ExpQuad(2, ls=LENGTH))
        pm.Bernoulli("y", p=pm.math.invprobit(process.prior("f", X=points)), observed=label)
        comparison = report.race(model, quick, var_names=["f"])
        process.conditional("f_new", new)
        predicted = pm.sample_posterior_predictive(
            comparison.idata, var_names=["f_new"], random_seed=0, progressbar=False
        )
    exact = predicted.posterior_predictive["f_new"].values

    fit = pma.LatentLaplace(kernel(points, points), label, family="probit")
    rng = np.random.default_rng(0)
    approximate = fit.draw(kernel(points, new), kernel(new, new), size=exact[..., 0].size, rng=rng)
    coords, dims = {"f_entry": [f"y = {height:.1f}" for height in heights]}, {"f": ["f_entry"]}
    runs = {
        name: report.from_draws({"f": draws.reshape(exact.shape)}, coords, dims)
        for name, draws in {"exact": exact, "Laplace": approximate}.items()
    }
    report.plot_forest(runs, output / "gaussian_process_forest.png")

    latent = comparison.idata.posterior["f"].values
    mean = latent.mean(axis=(0, 1))
    print(f"The Laplace mode is up to {np.abs(fit.mode - mean).max():.2f} from the exact mean.")
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    probability = special.ndtr(latent).mean(axis=(0, 1))
    dots = left.scatter(*points.T, c=probability, cmap="coolwarm", vmin=0, vmax=1)
    left.plot(*new.T, "k+", label="new points")
    left.set(xlabel="x", ylabel="y")
    left.legend()
    plt.colorbar(dots, label="exact probability of class 1")
    right.axline((0, 0), slope=1, color="grey")
    right.plot(mean, fit.mode, ".")
    right.set(xlabel="exact mean of f", ylabel="Laplace mode")
    report.save(output / "gaussian_process.png")


if __name__ == "__main__":
    main(Path("output"))
