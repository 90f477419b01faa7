"""This module defines ``measure`` and ``measure_table``, which turn raw series into a table.

They check the options and issue the warnings. ``measure_averages`` does the work for observables,
from time series or from disorder samples, and ``measure_histogram`` does it for events.
"""

from __future__ import annotations

import warnings
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from torchscale.data.rows import parse_range
from torchscale.data.table_file import MeasuredTable
from torchscale.errors import InputError
from torchscale.series.disorder.shared_samples import parse_shared
from torchscale.series.measure_averages import Request, measure_averages
from torchscale.series.measure_histogram import measure_histogram
from torchscale.series.observables import parse_observables

if TYPE_CHECKING:
    from torchscale.data.scaling_data import ScalingData

MOST_TEMPERATURES = 200  # A size can be reweighted to at most so many.


def measure(source: Any, *more_sources: Any, **options: Any) -> ScalingData:
    """Measure observables from time series or disorder samples, with their errors.

    The result is ready for ``fit``, and carries the covariance between rows from the same runs.
    Its ``provenance.notes`` give each run's cut and autocorrelation time, and say whether
    there were taken to be disorder samples, and which points share them.

    >>> import numpy as np, torchscale as ts
    >>> noise = np.random.default_rng(0).standard_normal
    >>> ts.measure([{"L": L, "T": T, "m": noise(1000)} for L in (8, 16) for T in (2.2, 2.3)])
    ScalingData(4 points, L = 8, 16)

    In a formula, ``<x>`` is the average in time and ``[x]`` the one over disorder samples:

    >>> rows = [
    ...     {"L": L, "W": W, "sample": np.arange(100), "g": np.exp(noise(100))}
    ...     for L in (8, 16) for W in (16.0, 17.0)
    ... ]
    >>> ts.measure(rows, observables="typical=exp([log(g)])")
    ScalingData(4 points, L = 8, 16)

    Args:
        source: Anything that ``read`` takes, with a row for each step, in the order of the run.
            Arrays go in as a list of dicts, such as ``{"L": 8, "beta": 0.44, "m": m, "e": e}``.
            Runs at one (L, T) are independent replicas.
        *more_sources: Further sources.
        **options: The keywords below, and the options of ``read`` except ``average``, ``a_range``
            and ``covariance``. The built-in observables use the columns m and e, which are per
            site, and sk, the structure factor. The role ``sample`` labels disorder samples. It is
            found by its usual names, or ``columns`` may give it a column, ``"file"``, ``"row"`` or
            ``"none"``. With the role ``system``, each system is measured on its own.

    Keyword Args:
        observables (str | list | dict): Any of binder, m, m2, chi, heat, xi and e, as a list or
            with commas. Your own is a text ``"NAME=FORMULA"``, or a dict from names to formulas
            or functions, as in ``{"u": lambda mean: mean("m^4") / mean("m^2") ** 2}``.
            In a function, ``mean.over_samples("<m>^2")`` is ``[<m>^2]``.
            The default is binder.
        histogram (str | int): A column of events, such as avalanche sizes, by name, number or
            formula. The table is then their density P(s, L) in logarithmic bins, with T = s.
        dim (float): The lattice has L^dim sites. chi, heat, xi and reweighting need it.
        reweight (int): The number of temperatures for each size, in place of the simulated ones.
        control (str): ``"temperature"`` or ``"coupling"``, if the name of T does not say which.
        discard (int): Samples to cut from the start of each run. By default, the cut is found.
        shared (str): Where equal labels are the same disorder sample: ``"T"`` at every T of one
            size, ``"L,T"`` at every size too, or ``"none"``. By default, the data decide.
        t_range (tuple): The range of T in the table. Runs outside it still take part in
            reweighting.

    Raises:
        InputError: If the input is faulty, or lacks what an observable needs.

    Warns:
        ShortRunWarning: If a run is short for its tau, or does not settle.
        ReplicasDisagreeWarning: If runs contradict each other.
        RowsDroppedWarning: If an observable has no finite error somewhere, or a sample has NaN.
        FewSamplesWarning: If disorder samples are too few, or a few of them carry an average.
        SampleLabelsWarning: If labels repeat, or the data contradict how they were read.
    """
    table = measure_table(source, *more_sources, **options)
    try:
        return table.data()
    except InputError as error:
        raise InputError(
            f"{error} for a fit. torchscale.measure_table gives the rows as they are"
        ) from None


def measure_table(
    source: Any,
    *more_sources: Any,
    observables: Any = None,
    histogram: str | int | None = None,
    dim: float | None = None,
    reweight: int | None = None,
    control: str | None = None,
    discard: int | None = None,
    shared: str | bool | None = None,
    t_range: Any = None,
    **reading: Any,
) -> MeasuredTable:
    """Measure observables as ``measure`` does, but give a plain table of NumPy arrays.

    It also has each row's autocorrelation time, needs no torch, and may have too few sizes to fit.

    >>> import numpy as np, torchscale as ts
    >>> table = ts.measure_table({"L": 8, "T": 9, "m": np.random.default_rng(0).normal(size=9999)})
    >>> print(f"{table.A[0]:.1f} +- {table.dA[0]:.2f}, tau {table.tau[0]:.1f}")  # a Gaussian has 3
    3.0 +- 0.04, tau 0.5

    Args:
        source: Whatever ``read`` takes, with one row for each step, in the order of the run.
        *more_sources: Further sources.
        observables: Any of binder, m, m2, chi, heat, xi and e, or formulas of your own, as in
            ``measure``. The default is binder.
        histogram: A column of events, whose distribution is measured in place of observables.
        dim: The dimension of the lattice, which chi, heat, xi and reweighting need.
        reweight: The number of temperatures to give for each size; by default the simulated ones.
        control: ``"temperature"`` or ``"coupling"``, if the name of T does not say which it is.
        discard: The samples to cut from the start of each run. By default the cut is found.
        shared: Where equal labels are the same disorder sample: ``"T"``, ``"L,T"`` or ``"none"``.
            By default the data decide.
        t_range: The range of T in the table, as ``(low, high)``.
        **reading: The options of ``read``, except ``average``, ``a_range`` and ``covariance``.
    """
    _check_options(dim, reweight, discard)
    sources = [source, *more_sources]
    bounds = parse_range((None, None) if t_range is None else t_range, "--t-range")
    if histogram is None:
        wanted = parse_observables("binder" if observables is None else observables)
        request = Request(wanted, dim, reweight, control, discard, parse_shared(shared), bounds)
        table = measure_averages(sources, request, reading)
    elif observables is not None or reweight:
        raise InputError("--histogram cannot go with --observables or --reweight; measure twice")
    elif shared is not None:
        raise InputError("--histogram pools all events, and cannot go with --shared")
    else:
        table = measure_histogram(sources, histogram, discard, bounds, reading)
    for warning in table.warnings:
        warnings.warn(warning, stacklevel=2)
    return table


def _check_options(dim: Any, reweight: Any, discard: Any) -> None:
    if dim is not None and not (isinstance(dim, Real) and 0 < float(dim) <= 16):
        raise InputError(f"--dim must be a positive number, at most 16, not {dim!r}")
    if reweight is not None and not (_is_count(reweight) and reweight <= MOST_TEMPERATURES):
        raise InputError(
            f"--reweight must be a whole number from 0 to {MOST_TEMPERATURES}, not {reweight!r}"
        )
    if discard is not None and not _is_count(discard):
        raise InputError(f"--discard must be a whole number of samples, 0 or more, not {discard!r}")


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
