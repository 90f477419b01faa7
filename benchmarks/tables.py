"""The tables of the scoreboard: every one that has a known answer."""

import itertools
import math
import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import loss_models
import numpy as np
import other_laws
import set_aside
import two_variables
from hard import hard_cases
from solvable import ISING_KC, MODELS, tabulated

import torchscale as ts

ROOT = Path(__file__).parents[1]
NOISES = (3e-3, 3e-4)  # relative

# Nothing was tuned on these.
SET_ASIDE = {*set_aside.MODELS, *two_variables.SET_ASIDE, *loss_models.SET_ASIDE}

_ISING_2D = {"tc": ISING_KC, "c1": 1.0}
_ISING_3D = {"tc": 0.221654626, "c1": 1 / 0.63002}  # arXiv:1806.03558 and arXiv:1004.4486
_PERCOLATION = {"c1": 3 / 4, "c2": -5 / 48}
_POTTS = {"tc": 1 / math.log(1 + math.sqrt(3)), "c1": 6 / 5, "c2": 0.0}
_PUBLIC = {
    "ising2d-binder": ("ising2d/ising-square-B.dat", _ISING_2D | {"c2": 0.0}),
    "ising2d-magnetisation": ("ising2d/ising-square-M.dat", _ISING_2D | {"c2": -1 / 8}),
    "ising2d-susceptibility": ("ising2d/ising-square-X.dat", _ISING_2D | {"c2": 7 / 4}),
    "ising2d-heat": ("ising2d/ising-square-C.dat", _ISING_2D | {"c2": 0.0}),
    "square-percolation": ("percolation2d/*.dat", {"tc": 0.59274605} | _PERCOLATION),
    "potts3-binder": ("potts3/*.dat", _POTTS),
    "potts4-binder": ("potts4/*.dat", {"tc": 1 / math.log(3), "c1": 3 / 2, "c2": 0.0}),
    "xy2d-susceptibility": ("xy2d/*_sus.dat", {"tc": 1.12, "c2": 7 / 4}),
}
_OWN = {
    "ising3d-binder": ("examples/data/ising3d-binder.dat", _ISING_3D | {"c2": 0.0}),
    "ising3d-susceptibility": (
        "examples/data/ising3d-susceptibility.dat",
        _ISING_3D | {"c2": 2 - 0.03627},
    ),
    "triangular-percolation": (
        "benchmarks/data/triangular-percolation.dat",
        {"tc": 2 * math.sin(math.pi / 18)} | _PERCOLATION,
    ),
}
_NOISY_FORMULAS = {
    "chain-gap": ("benchmarks/data/chain-gap.dat", {"tc": 1.0, "c1": 1.0, "c2": -1.0}),
    "exact-heat": ("benchmarks/data/ising2d-heat.dat", _ISING_2D | {"c2": 0.0}),
}
_TOGETHER = (
    ("ising-strip-length", "honeycomb-strip"),
    ("potts-strip", "hard-hexagons"),
    ("ising-strip-length", "potts-strip"),  # which are of two classes
)
_LAWS = {"ising2d-heat": "log", "exact-heat": "log", "xy2d-susceptibility": "bkt"}
_COLUMNS = dict.fromkeys(("potts3-binder", "potts4-binder"), "T=1,A=8,dA=10")


class Table(NamedTuple):
    """Data, the options that a user would give, and the known values of what is fitted.

    ``group`` is "solvable", "real", "hard", "laws", "systems", "surfaces", "along h" or "losses".
    Where no estimate can be right, ``truth`` is empty and ``must_warn`` is set.
    """

    model: str
    variant: str
    real: bool
    data: ts.ScalingData
    options: dict[str, Any]
    truth: dict[str, float]
    group: str = "solvable"
    must_warn: bool = False

    @property
    def name(self) -> str:
        return f"{self.model} {self.variant}".strip()


def all_tables(seeds: int) -> list[Table]:
    """The public ones are included if TORCHSCALE_DATA names their folder."""
    solvable = [table for seed in range(seeds) for table in solvable_tables(seed)]
    laws = [table for seed in range(seeds) for table in law_tables(seed)]
    systems = [table for seed in range(seeds) for table in system_tables(seed)]
    with_h = [table for seed in range(seeds) for table in tables_with_h(seed)]
    losses = [table for seed in range(seeds) for table in loss_tables(seed)]
    return [*measured_tables(), *solvable, *hard_tables(), *laws, *systems, *with_h, *losses]


def solvable_tables(seed: int, models: tuple[str, ...] | None = None) -> Iterator[Table]:
    """Each exact solution, with Gaussian noise at each level."""
    for model, (L, T, A), truth in exact_solutions(models):
        for noise in NOISES:
            variant = f"{noise:g} seed {seed}"
            data = _noisy(f"{model} {variant}", L, T, A, noise * abs(A))
            yield _table(model, variant, False, data, truth)


def system_tables(seed: int) -> Iterator[Table]:
    """Fit two lattices together, each with the noise that it has alone."""
    for models in _TOGETHER:
        tables = list(solvable_tables(seed, models))
        for variant in dict.fromkeys(table.variant for table in tables):
            if len(own := [table for table in tables if table.variant == variant]) > 1:
                yield join_tables(own)


def join_tables(tables: list[Table]) -> Table:
    """Make each table a system. Those whose c2 differ are different observables too."""
    c2 = [table.truth.get("c2", 0.0) for table in tables]
    sets = [f"o{c2.index(own)}" for own in c2]
    counts = [len(table.data) for table in tables]
    data = ts.ScalingData(
        *(
            np.concatenate([getattr(t.data, name) for t in tables])
            for name in ("L", "T", "A", "dA")
        ),
        observable=np.repeat(sets, counts),
        system=np.repeat([table.model for table in tables], counts),
    )
    names = [f"c2_{label}" if len(set(sets)) > 1 else "c2" for label in sets]
    fix = {name: 0.0 for name, own in zip(names, c2, strict=True) if own == 0}
    truth = {f"tc_{table.model}": table.truth["tc"] for table in tables}
    truth |= {name: own for name, own in zip(names, c2, strict=True) if own != 0}
    truth["c1"] = tables[0].truth["c1"]
    is_one_class = all(math.isclose(t.truth["c1"], truth["c1"], rel_tol=1e-6) for t in tables)
    model, truth = " + ".join(table.model for table in tables), truth if is_one_class else {}
    return Table(model, tables[0].variant, False, data, {"fix": fix}, truth, "systems", not truth)


def tables_with_h(seed: int, models: tuple[str, ...] | None = None) -> Iterator[Table]:
    """Give each model with a second variable as a surface, and at tc alone with a finer grid."""
    for name in models or two_variables.MODELS:
        model = two_variables.MODELS[name]
        fix = {"c2": 0.0} if model.c2 == 0 else {}  # known by symmetry
        fields = tuple(np.interp(np.arange(0, 4.5, 0.5), np.arange(5), model.fields))
        grids = {
            "surfaces": (two_variables.tabulate(model), ("tc", "c1", "c2", "ch")),
            "along h": (two_variables.tabulate(model._replace(fields=fields), 1), ("c2", "ch")),
        }
        for (group, (rows, names)), noise in itertools.product(grids.items(), NOISES):
            L, T, h, A = rows.T
            variant = f"{'at tc ' if group == 'along h' else ''}{noise:g} seed {seed}"
            data = _noisy(f"{name} {variant}", L, T, A, noise * abs(A), h)
            truth = {key: model.truth[key] for key in names if key not in fix}
            yield Table(name, variant, False, data, {"law": "power", "fix": fix}, truth, group)


def exact_tables() -> Iterator[Table]:
    """Give each exact solution as it is, with no noise and no errors."""
    for model, (L, T, A), truth in exact_solutions():
        yield _table(model, "", False, ts.ScalingData(L, T, A), truth)


def law_tables(seed: int, models: tuple[str, ...] | None = None) -> Iterator[Table]:
    """Times, distributions, offsets and stiffnesses, with noise at each level."""
    for model in models or other_laws.CASES:
        case = other_laws.CASES[model]
        for noise in other_laws.NOISES:
            variant = f"{noise:g} seed {seed}"
            generator = _make_generator(f"{model} {variant}")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ts.ScalingWarning)
                data = ts.ScalingData(*other_laws.measured(model, noise, generator))
            yield Table(model, variant, False, data, case.options, case.truth, "laws")


def loss_tables(seed: int, models: tuple[str, ...] | None = None) -> Iterator[Table]:
    """Give the training runs of each model of a loss, with noise at each level and no errors."""
    for model in models or loss_models.CASES:
        case = loss_models.CASES[model]
        for noise in loss_models.NOISES:
            variant = f"{noise:g} seed {seed}"
            generator = _make_generator(f"{model} {variant}")
            data = ts.ScalingData(*loss_models.train(case, case.grid, noise, generator))
            yield Table(model, variant, False, data, {"law": "loss"}, case.truth, "losses")


def hard_tables() -> Iterator[Table]:
    """Narrow windows, full sweeps, few sizes, slow corrections, and no continuous transition."""
    for model, (columns, truth, c2) in hard_cases().items():
        fix = {} if c2 is None else {"c2": c2}
        fitted = {name: value for name, value in truth.items() if name not in fix}
        options = {"law": "power", "fix": fix}
        yield Table(model, "", False, _noisy(model, *columns), options, fitted, "hard", not truth)


def measured_tables() -> Iterator[Table]:
    """Monte Carlo data, and two formulas whose files have their noise already."""
    folders = [(ROOT, _OWN), (ROOT, _NOISY_FORMULAS)]
    folders += [(public, _PUBLIC)] if (public := _public_folder()) else []
    for folder, files in folders:
        for model, (pattern, truth) in files.items():
            if not any(folder.glob(pattern)):
                print(f"{model} is left out: there is no {folder / pattern}", file=sys.stderr)
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ts.ScalingWarning)
                data = ts.read(str(folder / pattern), columns=_COLUMNS.get(model))
            yield _table(model, "", files is not _NOISY_FORMULAS, data, truth)


def exact_solutions(
    models: tuple[str, ...] | None = None,
) -> Iterator[tuple[str, np.ndarray, dict[str, float]]]:
    """Each model's name, its columns L, T and A without noise, and its answer."""
    for name, model in (MODELS | set_aside.MODELS).items():
        if models is None or name in models:
            yield name, tabulated(model).T, model.truth
    public = _public_folder()
    for path in sorted(public.glob("solved*/*.dat")) if public else ():
        if models is None or path.stem in models:
            pairs = re.findall(r"\b(tc|c1|c2)=(\S+)", path.read_text())
            yield path.stem, np.loadtxt(path).T, {name: float(value) for name, value in pairs}


def _make_generator(name: str) -> np.random.Generator:
    """Seed a generator by a table's name, so that its noise does not depend on the other tables."""
    return np.random.default_rng(zlib.crc32(name.encode()))


def _noisy(name: str, L: Any, T: Any, A: Any, dA: Any, h: Any = None) -> ts.ScalingData:
    return ts.ScalingData(L, T, _make_generator(name).normal(A, dA), dA, h=h)


def _table(model: str, variant: str, real: bool, data: Any, truth: dict[str, float]) -> Table:
    law = _LAWS.get(model, "power")
    fix = {"c2": 0.0} if truth["c2"] == 0 and law == "power" else {}  # known by symmetry
    fitted = {name: value for name, value in truth.items() if name not in fix}
    group = "real" if real else "solvable"
    return Table(model, variant, real, data, {"law": law, "fix": fix}, fitted, group)


def _public_folder() -> Path | None:
    folder = os.environ.get("TORCHSCALE_DATA")
    return Path(folder) if folder else None
