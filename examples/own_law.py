"""A scaling law of one's own, with two correction exponents: fit, save, load and plot.

    python examples/own_law.py runs/own-law

The data are artificial, so the estimates can be held against TRUTH.
"""

import sys
from pathlib import Path

import numpy as np

import torchscale as ts
from torchscale.model.frame import Points
from torchscale.model.laws.base import Values

TRUTH = {"tc": 1.0, "c1": 1.5, "c3": 0.8, "w": -0.7}


class TwoCorrections(ts.PowerLaw):
    """A = L^c2 F[(T - tc) L^c1, (L/Lmin)^-c3 + w (L/Lmin)^-c4], with c4 = 2 unless it is freed."""

    def declare(self) -> list[ts.Parameter]:
        second = [
            ts.Parameter("w", 0.0, 1.0),
            ts.Parameter("c4", 2.0, 0.3, positive=True, held=2.0),
        ]
        return super().declare() + (second if self.order else [])

    def forward(self, points: Points, p: Values) -> ts.Scaled:
        scaled = super().forward(points, p)
        if not self.order:
            return scaled
        return scaled._replace(x2=scaled.x2 + p["w"] * (p["c4"] * points.log_from_smallest).exp())


def measurements(error: float = 1e-4) -> ts.ScalingData:
    """Make up a Binder ratio whose two corrections have opposite signs."""
    rng = np.random.default_rng(0)
    L, x = np.repeat([4.0, 6, 8, 12, 16, 24, 32, 48], 11), rng.uniform(-2, 2, 88)
    x2 = (L / 4) ** -TRUTH["c3"] + TRUTH["w"] * (L / 4) ** -2
    A = rng.normal(np.tanh(x) + 0.2 * x2 / np.cosh(x), error)
    return ts.ScalingData(L, TRUTH["tc"] + x / L ** TRUTH["c1"], A, error)


def main(out: Path) -> ts.Result:
    options = {"fix": {"c2": 0}, "order": 1, "field_order": 0, "scan": False, "draws": 0}
    ts.fit(measurements(), law=TwoCorrections, **options).save(out)
    result = ts.Result.load(out, law=TwoCorrections)  # the file names the law, but holds no code
    ts.plot_corrected(result).figure.savefig(out / "corrected.png")
    return result


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/own-law")))
