"""This module runs a study. It does the fits that are not saved yet, and saves each as it ends."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torchscale.studies.executors import check_executor, execute
from torchscale.studies.fit_keys import compute_key, compute_released_keys
from torchscale.studies.grid import Cell, build_grid
from torchscale.studies.store import Store
from torchscale.studies.task import Outcome
from torchscale.studies.tidy_table import Fit, Row, tabulate
from torchscale.warnings import EarlierFitsWarning

Axis = Mapping[str, Mapping[str, Any]]


def study(data: Any, **settings: Any) -> list[Row]:
    """Fit every combination of data, selection, model and seed, and give one tidy table.

    Examples:
        >>> import torchscale as ts
        >>> options = {"fix": {"c2": 0}, "plain": True, "draws": 0}
        >>> rows = ts.study({"artificial": 1, "correction": 0}, options=options, workers=1)
        >>> [(round(row["value"], 1), row["truth"]) for row in rows if row["parameter"] == "c1"]
        [(1.5, 1.5)]

    Args:
        data: An entry, a list of entries, or a mapping from names to entries. An entry is a
            path, a ``ScalingData``, or a mapping with one of ``file`` (and options of ``read``),
            ``data`` (a ``ScalingData``) and ``artificial`` (kinds, with ``precision`` and
            ``seeds``). A mapping may add ``labels``, ``truth`` and ``options``.
        **settings: The keywords of ``run_study``: ``selections``, ``models``, ``seeds``,
            ``options``, ``out``, ``workers``, ``executor`` and others.

    Returns:
        A dict for each fit and parameter, in the order of the grid, which ``pandas.DataFrame``
        takes as they are. A fit that failed has one row, with its ``reason``.

    Raises:
        InputError: The grid cannot be used. No fit has run.
        AnalysisError: Fits were lost with their workers. The others are saved.
    """
    return tabulate(run_study(data, **settings))


def run_study(
    data: Any,
    *,
    selections: Axis | None = None,
    models: Axis | None = None,
    seeds: int | Iterable[int] = 1,
    options: Mapping[str, Any] | None = None,
    curves: bool = False,
    out: str | os.PathLike[str] | None = None,
    retry_failed: bool = False,
    workers: int | None = None,
    executor: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[Fit]:
    """Run a study as ``study`` does, but return the whole outcome of each fit and not a table.

    Args:
        data: The tables, in any form that ``study`` takes.
        selections: A mapping from names to selections of rows. Each may have ``sizes``,
            ``t_range``, ``a_range`` and ``labels``.
        models: A mapping from names to options of ``fit``. Each may also have ``labels``.
            ``start="truth"`` starts from the known values of the data.
        seeds: The seeds of the fits, or their count.
        options: Options of ``fit`` for all. Those of the data win over them, and those of the
            model over both; ``fix``, ``start`` and ``priors`` are merged name by name.
        curves: Whether each outcome keeps its scaling function and its scaled points.
        out: A folder in which each fit is saved as it ends, and found again by a rerun.
        retry_failed: Whether to run again the saved fits that failed.
        workers: The number of local processes; by default one for each core, or 1 for fits on an
            accelerator. With 1, the fits run in this process.
        executor: In place of local processes: a ``concurrent.futures`` executor, a Dask
            ``Client``, or the address of a Dask scheduler.
        progress: Called with the numbers of finished fits and of all fits, first for those that
            were found saved and then after each new one.
    """
    check_executor(executor, workers)
    cells = build_grid(data, selections, models, seeds, options, bool(curves))
    keys = [compute_key(cell.task) for cell in cells]
    distinct = dict(zip(keys, cells, strict=True))
    store = None if out is None else Store(out)
    outcomes = {} if store is None else _load_saved(store, distinct, retry_failed)
    report = progress or (lambda done, total: None)

    def finish(key: str, outcome: Outcome) -> None:
        if store is not None:
            store.save(key, distinct[key].labels, outcome)
        outcomes[key] = outcome
        report(len(outcomes), len(distinct))

    report(len(outcomes), len(distinct))
    missing = {key: cell.task for key, cell in distinct.items() if key not in outcomes}
    execute(missing, finish, executor, workers)
    return [Fit(c.labels, c.truth, outcomes[key]) for key, c in zip(keys, cells, strict=True)]


def _load_saved(store: Store, cells: Mapping[str, Cell], retry_failed: bool) -> dict[str, Outcome]:
    """Load the outcomes that need not be computed again, and warn of any from an old release."""
    outcomes = {key: outcome for key in cells if (outcome := store.load(key))}
    earlier: dict[str, Outcome] = {}
    for key in cells.keys() - outcomes.keys():
        for released_key in compute_released_keys(cells[key].task):
            if outcome := store.load(released_key):
                earlier[key] = outcome
                break
    if earlier:
        message = (
            f"{len(earlier)} of the fits in {store.folder} were made by an earlier release, whose "
            "defaults and errors differ. They are used as they are. To fit them anew, give the "
            "study another folder."
        )
        warnings.warn(EarlierFitsWarning(message), stacklevel=2)
    outcomes |= earlier
    if retry_failed:
        return {key: outcome for key, outcome in outcomes.items() if outcome["status"] == "ok"}
    return outcomes
