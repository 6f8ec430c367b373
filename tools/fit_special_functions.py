"""Fit the coefficients in ``variates/elementary.py`` and ``variates/normal.py``, and print them.

Run it as ``python tools/fit_special_functions.py``. It needs mpmath.
"""

import mpmath as mp

mp.mp.dps = 60


def nodes(lower, upper, count):
    """Return the Chebyshev nodes of an interval."""
    angles = [mp.pi * (index + 0.5) / count for index in range(count)]
    return [lower + (upper - lower) * (1 - mp.cos(angle)) / 2 for angle in angles]


def evaluate(coefficients, x):
    return mp.fsum(coefficient * x**power for power, coefficient in enumerate(coefficients))


def fit(function, points, top_degree, bottom_degree=0):
    """Fit a ratio of polynomials by least squares on the relative error, lowest powers first.

    The problem is linear once multiplied by the denominator, whose last fit gives the weights.
    """
    values = [function(x) for x in points]
    bottom = [1]
    for _ in range(6 if bottom_degree else 1):
        rows, targets = [], []
        for x, value in zip(points, values, strict=True):
            weight = 1 / (value * evaluate(bottom, x))
            rows.append(
                [weight * x**power for power in range(top_degree + 1)]
                + [-weight * value * x**power for power in range(1, bottom_degree + 1)]
            )
            targets.append(weight * value)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        top, bottom = solution[: top_degree + 1], [1, *solution[top_degree + 1 :]]
    error = max(
        abs(evaluate(top, x) / evaluate(bottom, x) / value - 1)
        for x, value in zip(points, values, strict=True)
    )
    return top, bottom, error


def show(name, function, points, top_degree, bottom_degree=0):
    top, bottom, error = fit(function, points, top_degree, bottom_degree)
    print(f"# Relative error {float(error):.0e}.")
    tables = {f"{name}_TOP": top, f"{name}_BOTTOM": bottom} if bottom_degree else {name: top}
    for label, table in tables.items():
        print(f"{label} = (")
        for start in range(0, len(table), 3):
            print("   ", *(f"{float(value)!r}," for value in table[start : start + 3]))
        print(")  # fmt: skip")


def exp_remainder(x):
    return (mp.expm1(x) - x) / x**2


def atanh_remainder(square):
    root = mp.sqrt(square)
    return 2 * (mp.atanh(root) / root - 1) / square


def scaled_tail(ratio):
    """Return ``(x + 4) exp(x**2 / 2) Phi(-x)``, where ``ratio = (x - 4) / (x + 4)``."""
    x = 4 * (1 + ratio) / (1 - ratio)
    return (x + 4) * mp.exp(x**2 / 2) * mp.ncdf(-x)


def quantile_over_depth(root):
    """Return ``x / depth``, where ``depth = -log(2 Phi(-x)) = (root + 1)**2 - 1``."""
    depth = root * (root + 2)
    return mp.findroot(lambda x: mp.log(2 * mp.ncdf(-x)) + depth, mp.sqrt(depth)) / depth


if __name__ == "__main__":
    show("_EXP", exp_remainder, nodes(-0.3466, 0.3466, 40), 9)
    show("_ATANH", atanh_remainder, nodes(0, 0.02944, 40), 6)
    show("_WIDE_ATANH", atanh_remainder, nodes(0, mp.mpf(1) / 9, 40), 9)
    show("_TAIL", scaled_tail, nodes(-1, 1, 80), 22)
    roots = [mp.expm1(x) for x in nodes(0, mp.log(27.4), 80)]
    show("_QUANTILE", quantile_over_depth, roots, 11, 12)
