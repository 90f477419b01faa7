"""Why the shipped 3D Ising Binder ratio gives a low tc: its errors, the model, or chance.

    python benchmarks/ising3d_errors.py

The reweighted table is from another program and another algorithm, and is ten times as precise.
It tests the errors of the plain table directly. With fresh noise on its curves, it shows how far
the fit is off on average.
"""

import warnings

import numpy as np
from numpy.polynomial import Polynomial
from scipy import stats

import torchscale as ts

BETA_C, TABLES, DEGREE = 0.221654626, 40, 8


def fit_with_class(columns: np.ndarray) -> ts.Result:
    """Fit the rows L, T, A and dA with the exponents of the class held."""
    data = ts.ScalingData(*columns)
    return ts.fit(data, fix={"c2": 0}, universality="ising-3d", draws=0, scan=False)


def main() -> None:
    warnings.simplefilter("ignore", ts.ScalingWarning)
    table = np.loadtxt(ts.example_path("ising3d-binder")).T
    precise = ts.read(ts.example_path("ising3d-reweighted"), where={"set": "binder"})
    (L, T, A, dA), curves = table, np.full(table.shape[1], np.nan)
    for size in precise.sizes:
        beta, ratio = (column[size == precise.L].numpy() for column in (precise.T, precise.A))
        inside = (size == L) & (beta.min() <= T) & (beta.max() >= T)
        curves[inside] = Polynomial.fit(beta, ratio, DEGREE)(T[inside])
    shared = np.isfinite(curves)
    chi2, count = (((A - curves) / dA)[shared] ** 2).sum(), shared.sum()
    print(f"Against the precise curves: chi2 = {chi2:.0f} for {count}", end=", ")
    print(f"p = {stats.chi2.sf(chi2, count):.2f}")

    smallest = L.min() == L  # which the precise table lacks, so its own points are smoothed
    curves[smallest] = Polynomial.fit(T[smallest], A[smallest], 7, w=1 / dA[smallest])(T[smallest])
    generator, kept = np.random.default_rng(0), np.isfinite(curves)
    copies = [np.array([L, T, generator.normal(curves, dA), dA])[:, kept] for _ in range(TABLES)]
    for title, tables in (("The table", [table]), ("Its copies with fresh noise", copies)):
        results = [fit_with_class(columns) for columns in tables]
        misses = np.array([each.parameters["tc"].value - BETA_C for each in results])
        total = np.mean([each.parameters["tc"].total for each in results])
        p = np.median([each.goodness.p_value for each in results])
        print(f"{title}: tc is off by {misses.mean():.1e}", end=", ")
        print(f"with a scatter of {misses.std():.1e}, a total error of {total:.1e} and p = {p:.2g}")


if __name__ == "__main__":
    main()
