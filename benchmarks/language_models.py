"""Predict the larger runs of language models from the smaller ones, beside the usual Huber fit.

    TORCHSCALE_DATA=FOLDER python benchmarks/language_models.py
    python benchmarks/language_models.py --factor 4 TABLE.csv ...

The first form takes the tables in the folder language-models, and fits the sizes below 5e8. The
second takes any tables, and fits the sizes that are at least so many times below the largest.
"""

import argparse
import itertools
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize, special
from scoreboard import markdown_table

import torchscale as ts

HUBER_DELTA = 1e-3  # of Hoffmann et al., on the logarithm of the loss


def fit_huber(data: ts.ScalingData) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Fit E + A/N^alpha + B/D^beta as Hoffmann et al. do, from a grid of starts."""
    N, D, loss = (column.numpy() for column in (data.L, data.T, data.A))
    centres = np.log(N).mean(), np.log(D).mean()  # which keep the amplitudes of order one

    def predict_log(x: np.ndarray, N: np.ndarray, D: np.ndarray) -> np.ndarray:
        of_size = x[1] - x[3] * (np.log(N) - centres[0])
        of_data = x[2] - x[4] * (np.log(D) - centres[1])
        return special.logsumexp(np.broadcast_arrays(x[0], of_size, of_data), axis=0)

    def measure_misfit(x: np.ndarray) -> float:
        misses = predict_log(x, N, D) - np.log(loss)
        return float(special.huber(HUBER_DELTA, misses).sum() / HUBER_DELTA)

    starts = itertools.product((-1, 0.5), (-1, 0.5), (-1, 0.5), (0.2, 0.6), (0.2, 0.6))
    best = min((optimize.minimize(measure_misfit, x) for x in starts), key=lambda fit: fit.fun)
    return lambda N, D: np.exp(predict_log(best.x, N, D))


def compare(path: Path, factor: float | None) -> list[str]:
    """Fit the smaller runs of one table in both ways, and give a row of the comparison."""
    data = ts.read(path)
    is_small = (5e8 if factor is None else max(data.sizes) / factor) >= data.L
    small = data.subset(is_small)
    N, D, loss = (column[~is_small].numpy() for column in (data.L, data.T, data.A))
    result = ts.fit(small, law="loss")
    ours, allocation = result.predict(N, D), result.derived["allocation"]
    misses = [predicted / loss - 1 for predicted in (ours.mean.numpy(), fit_huber(small)(N, D))]
    held = (ours.low.numpy() <= loss) & (loss <= ours.high.numpy())
    return [
        path.stem,
        str(len(small)),
        *(f"{np.sqrt(np.mean(miss**2)):.1%}" for miss in misses),
        f"{np.median(ours.sd.numpy() / loss):.1%}",
        f"{held.sum()} of {len(loss)}",
        f"{allocation.value:.2f}({100 * (allocation.total or 0):.0f})",
        ", ".join(warning.code for warning in result.warnings),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--factor", type=float)
    args = parser.parse_args()
    folder = Path(os.environ.get("TORCHSCALE_DATA", "")) / "language-models"
    if not (tables := args.tables or sorted(folder.glob("*.csv"))):
        parser.error("give some tables, or set TORCHSCALE_DATA")
    warnings.simplefilter("ignore", ts.ScalingWarning)
    header = ["table", "rows fitted", "our miss", "Huber's miss", "our error", "intervals hold"]
    rows = [compare(path, args.factor) for path in tables]
    print(markdown_table([*header, "allocation", "warnings"], rows))


if __name__ == "__main__":
    main()
