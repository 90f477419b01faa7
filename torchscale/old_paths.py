"""This module keeps the import paths of earlier releases working, for modules that have moved."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_OF_RESULTS = (
    *("archive", "display", "export", "folder", "notation", "records", "result"),
    *("storage", "suggestions", "summary"),
)
_OF_STUDIES = ("datasets", "entries", "executors", "grid", "run", "store", "task")
_COMMANDS = ("crossings", "example", "fit", "inspect", "measure", "report", "study")

# This maps each old name under torchscale to the present one. A pickled model names some of them.
OLD_PATHS = {
    **{f"analysis.{name}": f"results.{name}" for name in _OF_RESULTS},
    "analysis.studies": "studies",
    **{f"analysis.studies.{name}": f"studies.{name}" for name in _OF_STUDIES},
    **{f"cli.{name}": f"cli.{name}_command" for name in _COMMANDS},
    "analysis.binning": "data.binning",
    "analysis.curves": "results.predictions",
    "analysis.errors": "fitting.pool_summary",
    "analysis.estimate": "fitting.maxima",
    "analysis.family": "analysis.planning.members",
    "analysis.judge": "analysis.checks.judge",
    "analysis.options": "fitting.options",
    "analysis.plan": "analysis.planning.planner",
    "analysis.rebuild": "plain_data",
    "results.rebuild": "plain_data",
    "analysis.reasons": "analysis.planning.reasons",
    "analysis.rows": "analysis.planning.row_choice",
    "analysis.search": "analysis.planning.search",
    "analysis.studies.fingerprint": "studies.fit_keys",
    "analysis.studies.table": "studies.tidy_table",
    "analysis.terms": "analysis.planning.optional_terms",
    "analysis.transition": "analysis.checks.transition",
    "analysis.wrong_law": "analysis.checks.wrong_law",
    "crosschecks.estimates": "crosschecks.drawn",
    "crosschecks.review": "analysis.checks.crosscheck",
    "data.readers.formats.records": "data.readers.formats.nested_records",
    "data.readers.options": "data.readers.read_options",
    "data.readers.parameters": "data.readers.implied_columns",
    "inference.kernels": "inference.hmc",
    "inference.optimize": "inference.modes",
    "model.evaluation.density": "model.evaluation.base_posterior",
    "model.evaluation.rows": "model.evaluation.fitted_rows",
    "model.exact": "model.modules.exact",
    "model.foreign": "model.modules.user_model",
    "model.modules.tables": "model.modules.training_data",
    "model.observable": "model.definition.specification",
    "model.space": "model.definition.space",
    "model.specification": "model.definition.specification",
    "model.terms": "model.definition.terms",
    "results.crossings": "results.crossing_records",
    "results.curves": "results.predictions",
    "results.layer": "fitting.layer",
    "results.layout": "results.text_tables",
    "results.options": "fitting.options",
    "results.plan": "fitting.plan",
    "results.pool": "fitting.pool",
    "series.distribution": "series.histograms",
    "series.formulas": "series.observables",
    "studies.table": "studies.tidy_table",
}


class _Forwarding(ModuleType):
    """A _Forwarding stands in for a moved module, which it imports on first use."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools probe every loaded module for such names
            raise AttributeError(name)
        present = OLD_PATHS[self.__name__.removeprefix("torchscale.")]
        return getattr(import_module(f"torchscale.{present}"), name)


def forward_old_paths(package: str) -> None:
    """Make the old paths under a package importable. The package calls this when it is imported."""
    for old in OLD_PATHS:
        path = f"torchscale.{old}"
        parent, _, name = path.rpartition(".")
        if parent == package:
            sys.modules[path] = _Forwarding(path)
            setattr(sys.modules[package], name, sys.modules[path])
            forward_old_paths(path)
