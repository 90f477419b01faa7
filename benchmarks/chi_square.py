"""Whether the p-value of chi-square is uniform when the errors are right, and small when not.

    python benchmarks/chi_square.py

The tables are the solvable models in turn, each with fresh relative noise of 0.003.
"""

import argparse
import itertools
import warnings

import loky
import numpy as np
from scipy import stats
from scoreboard import markdown_table
from solvable import MODELS, tabulated

import torchscale as ts

NOISE = 3e-3
CASES = ("right errors", "errors quoted at half", "a right covariance")
NEIGHBOURS = 0.7  # the correlation of neighbouring points of one size, under a covariance


def compute_p_value(case: str, seed: int) -> float:
    """Simulate one table, and fit it."""
    model = list(MODELS.values())[seed % len(MODELS)]
    L, T, A = tabulated(model).T
    dA, generator = NOISE * np.abs(A), np.random.default_rng([seed, CASES.index(case)])
    if case == "a right covariance":
        apart = np.abs(np.subtract.outer(*[np.arange(len(L))] * 2))
        covariance = np.where(L[:, None] == L, NEIGHBOURS**apart, 0.0) * np.outer(dA, dA)
        noise = np.linalg.cholesky(covariance) @ generator.standard_normal(len(L))
        data = ts.ScalingData(L, T, A + noise, covariance=covariance)
    else:
        data = ts.ScalingData(L, T, generator.normal(A, dA), dA / 2 if "half" in case else dA)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ScalingWarning)
        result = ts.fit(data, fix={"c2": 0} if model.c2 == 0 else {}, draws=0, scan=False)
    return result.goodness.p_value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", type=int, default=200)
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    args, rows = parser.parse_args(), []
    with loky.ProcessPoolExecutor(args.workers) as pool:
        for case in CASES:
            p = np.array([*pool.map(compute_p_value, itertools.repeat(case), range(args.tables))])
            shares = (f"{(p < limit).mean():.1%}" for limit in (0.01, 0.1, 0.5, 0.9))
            rows.append([case, *shares, f"{stats.kstest(p, 'uniform').pvalue:.2g}"])
    header = ["", "p < 0.01", "p < 0.1", "p < 0.5", "p < 0.9", "Kolmogorov-Smirnov p"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
