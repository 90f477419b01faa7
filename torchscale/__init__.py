"""torchscale does finite-size scaling with Harada's composite-kernel Gaussian process.

It takes a table of sizes L, temperatures T, an observable A and its error dA, and finds the
critical point, the exponents and the scaling function, with no starting guess. Most work needs
three names: ``read`` makes the table from a file, ``fit`` fits it, and ``write_report`` writes the
figures. ``measure`` makes the table from raw time series, and ``FitLayer`` turns a fit into a torch
module.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `torchscale --help` does not wait for torch.
_HOMES = {
    "AnalysisError": "errors",
    "InputError": "errors",
    "ScalingWarning": "warnings",
    "ScalingData": "data.scaling_data",
    "BlockCovariance": "data.covariance",
    "measure_table": "series.measure",
    "measure": "series.measure",
    "read": "data.read",
    "Layout": "data.readers.layout",
    "artificial_data": "data.artificial",
    "artificial_truth": "data.artificial",
    "example_path": "data.examples",
    "CompositeKernel": "model.kernel",
    "ScalingGP": "model.gp",
    "LogPosterior": "model.posterior",
    "Parameter": "model.parameters",
    "PowerLaw": "model.laws.power",
    "Scaled": "model.laws.base",
    "ScalingLaw": "model.laws.base",
    "BatchedBFGS": "inference.bfgs",
    "Options": "fitting.options",
    "FitPlan": "fitting.plan",
    "FitLayer": "fitting.layer",
    "Result": "results.result",
    "fit": "analysis.fit",
    "crossings": "crosschecks.crossings",
    "study": "studies",
    "write_report": "output.write",
    "study_csv": "output.study_plot",
    "plot_study": "output.study_plot",
    "plot_stability": "output.stability_plot",
    "plot_assumptions": "output.assumption_plot",
    "plot_systems": "output.system_plots",
    "plot_phase_boundary": "output.system_plots",
    "plot_influence": "output.influence_plot",
    "plot_crossings": "output.limit_plots",
    "plot_growth": "output.limit_plots",
    "plot_frontier": "output.run_plots",
    "plot_forecast": "output.run_plots",
    "plot_data": "output.scaling_plots",
    "plot_collapse": "output.scaling_plots",
    "plot_corrected": "output.scaling_plots",
    "plot_corrections": "output.scaling_plots",
    "plot_residuals": "output.scaling_plots",
    "plot_surface": "output.surface_plot",
    "plot_corner": "output.posterior_plots",
    "plot_traces": "output.posterior_plots",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from torchscale.analysis.fit import fit as fit
    from torchscale.crosschecks.crossings import crossings as crossings
    from torchscale.data.artificial import artificial_data as artificial_data
    from torchscale.data.artificial import artificial_truth as artificial_truth
    from torchscale.data.covariance import BlockCovariance as BlockCovariance
    from torchscale.data.examples import example_path as example_path
    from torchscale.data.read import read as read
    from torchscale.data.readers.layout import Layout as Layout
    from torchscale.data.scaling_data import ScalingData as ScalingData
    from torchscale.errors import AnalysisError as AnalysisError
    from torchscale.errors import InputError as InputError
    from torchscale.fitting.layer import FitLayer as FitLayer
    from torchscale.fitting.options import Options as Options
    from torchscale.fitting.plan import FitPlan as FitPlan
    from torchscale.inference.bfgs import BatchedBFGS as BatchedBFGS
    from torchscale.model.gp import ScalingGP as ScalingGP
    from torchscale.model.kernel import CompositeKernel as CompositeKernel
    from torchscale.model.laws.base import Scaled as Scaled
    from torchscale.model.laws.base import ScalingLaw as ScalingLaw
    from torchscale.model.laws.power import PowerLaw as PowerLaw
    from torchscale.model.parameters import Parameter as Parameter
    from torchscale.model.posterior import LogPosterior as LogPosterior
    from torchscale.output.assumption_plot import plot_assumptions as plot_assumptions
    from torchscale.output.influence_plot import plot_influence as plot_influence
    from torchscale.output.limit_plots import plot_crossings as plot_crossings
    from torchscale.output.limit_plots import plot_growth as plot_growth
    from torchscale.output.posterior_plots import plot_corner as plot_corner
    from torchscale.output.posterior_plots import plot_traces as plot_traces
    from torchscale.output.run_plots import plot_forecast as plot_forecast
    from torchscale.output.run_plots import plot_frontier as plot_frontier
    from torchscale.output.scaling_plots import plot_collapse as plot_collapse
    from torchscale.output.scaling_plots import plot_corrected as plot_corrected
    from torchscale.output.scaling_plots import plot_corrections as plot_corrections
    from torchscale.output.scaling_plots import plot_data as plot_data
    from torchscale.output.scaling_plots import plot_residuals as plot_residuals
    from torchscale.output.stability_plot import plot_stability as plot_stability
    from torchscale.output.study_plot import plot_study as plot_study
    from torchscale.output.study_plot import study_csv as study_csv
    from torchscale.output.surface_plot import plot_surface as plot_surface
    from torchscale.output.system_plots import plot_phase_boundary as plot_phase_boundary
    from torchscale.output.system_plots import plot_systems as plot_systems
    from torchscale.output.write import write_report as write_report
    from torchscale.results.result import Result as Result
    from torchscale.series.measure import measure as measure
    from torchscale.series.measure import measure_table as measure_table
    from torchscale.studies import study as study
    from torchscale.warnings import ScalingWarning as ScalingWarning


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
