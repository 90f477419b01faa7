"""``torchscale fit``: its flags."""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchscale.cli.fitting import run_fit
from torchscale.cli.settings import Settings


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def _switch(names: str, text: str) -> Any:
    return typer.Option(names, help=text, show_default=False)


# A flag that is not given is None, so that a config can supply it. Options holds the defaults.
def fit(
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE", help="Tables or folders; - is standard input."),
    ] = None,
    order: Annotated[str | None, _option("M|auto", "Correction terms. Default: auto.")] = None,
    field_order: Annotated[
        str | None, _option("K|auto", "Nonlinear terms of the scaling field. Default: auto.")
    ] = None,
    law: Annotated[str | None, _option("power|bkt|log", "The scaling law. Default: power.")] = None,
    fix: Annotated[
        list[str] | None, _option("NAME=V", "Hold a parameter, as in c2=0. Repeatable.")
    ] = None,
    start: Annotated[list[str] | None, _option("NAME=V", "A start to try. Repeatable.")] = None,
    free: Annotated[
        list[str] | None, _option("NAME", "Learn a parameter that is held by default. Repeatable.")
    ] = None,
    prior: Annotated[
        list[str] | None,
        _option("NAME=normal(M,SD)", "Replace a prior; also lognormal and uniform. Repeatable."),
    ] = None,
    paper: Annotated[
        bool | None,
        _switch("--paper/--no-paper", "The paper's likelihood, flat priors and field order 0."),
    ] = None,
    scan: Annotated[
        bool | None,
        _switch("--scan/--no-scan", "Refit for the systematic errors. Default: scan."),
    ] = None,
    draws: Annotated[
        int | None, _option("N", "Kept draws of all chains; 0 for Laplace errors. Default: 1000.")
    ] = None,
    chains: Annotated[int | None, _option("N", "The number of chains. Default: 2.")] = None,
    warmup: Annotated[int | None, _option("N", "Discarded steps of each chain.")] = None,
    sampler: Annotated[str | None, _option("nuts|hmc", "Pyro's sampler. Default: nuts.")] = None,
    seed: Annotated[int | None, _option("N", "One seed gives one result. Default: 0.")] = None,
    device: Annotated[str | None, _option("NAME", "A torch device. Default: cpu.")] = None,
    workers: Annotated[
        int | None, _option("N", "The most processes for the chains. Default: all cores.")
    ] = None,
    optimizer: Annotated[
        str | None, _option("NAME", "A torch.optim class for the MAP. Default: LBFGS.")
    ] = None,
    columns: Annotated[
        list[str] | None,
        _option("L=..,T=..,A=..,dA=..", "Names or 1-based numbers; also successes, trials, set."),
    ] = None,
    average: Annotated[
        bool | None, _switch("--average/--no-average", "Rows are raw samples, to be averaged.")
    ] = None,
    sizes: Annotated[str | None, _option("LO:HI", "The range of L; an end may be empty.")] = None,
    t_range: Annotated[str | None, _option("LO:HI", "The range of T.")] = None,
    a_range: Annotated[str | None, _option("LO:HI", "The range of A.")] = None,
    where: Annotated[
        list[str] | None, _option("NAME=V", "Keep the rows with this value. Repeatable.")
    ] = None,
    covariance: Annotated[
        str | None, _option("FILE", "The covariance of A, as text or .npy, in place of dA.")
    ] = None,
    config: Annotated[Path | None, _option("FILE", "Options in TOML; flags win.")] = None,
    out: Annotated[
        str | None, _option("DIR", "Write the result, tables, figures and report.html here.")
    ] = None,
    json: Annotated[
        bool | None, _switch("--json/--no-json", "Print one JSON object in place of the table.")
    ] = None,
    quiet: Annotated[
        bool | None, _switch("--quiet/--no-quiet", "No notes or progress; warnings remain.")
    ] = None,
) -> None:
    """Fit a scaling law to a table of L, T, A and dA.

    Exit status: 0 with a result, 2 for bad input or options, 1 when the analysis failed.
    """
    flags = dict(locals())
    del flags["config"]
    run_fit(Settings.of(flags, config))
