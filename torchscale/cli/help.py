"""This module lays out ``--help``: the common options first, then the others, then examples."""

from typing import Any

from typer.core import TyperCommand

from torchscale.cli.settings import READING_KEYS

_COMMON = {
    "fit": ("fix", "law", "plain", "draws", "sizes", "columns", "out"),
    "crossings": ("fix", "sizes", "columns", "plot"),
    "inspect": ("columns", "where", "plot", "toml"),
    "measure": ("observables", "histogram", "columns", "dim", "reweight", "out"),
    "report": ("law",),
    "study": ("out", "workers", "quick"),
}
_GROUPS = {
    "Reading the files": READING_KEYS,
    "Model": (
        *("corrections", "order", "field_order", "paper", "start", "free", "priors", "separate"),
        *("control", "shared"),
    ),
    "Checks": ("scan", "dim", "universality", "peaks"),
    "Computation": (
        *("seed", "chains", "warmup", "sampler", "optimizer", "device", "workers"),
        *("scheduler", "retry_failed", "discard"),
    ),
    "Output": ("json", "verbose", "quiet"),
}
EXAMPLES = {
    "fit": {
        "A Binder ratio, with a report": "fit binder.dat --fix c2=0 --out binder",
        "A quick, plain collapse": "fit binder.dat --fix c2=0 --plain --draws 0",
        "Chosen columns and sizes": "fit runs.csv --columns T=beta,A=chi,dA=chi_err --sizes 16:",
    },
    "crossings": {
        "Of a Binder ratio": "crossings binder.dat --plot crossings.png",
        "Of a susceptibility, divided by L^1.75": "crossings chi.dat --fix c2=1.75",
        "Without the small sizes, as JSON": "crossings binder.dat --sizes 8: --json",
    },
    "inspect": {
        "What would be read": "inspect binder.dat",
        "With chosen columns, as a config": "inspect runs.csv --columns T=beta,A=chi --toml",
        "A picture of the points": "inspect binder.dat --plot points.png",
    },
    "measure": {
        "Look at the runs": "measure runs/ --dim 2 --observables binder,m,chi",
        "Reweight them, for a fit": "measure runs/ --dim 2 --reweight 9 --out table.npz",
        "A distribution of event sizes": "measure avalanches/ --histogram s --out table.npz",
    },
    "report": {
        "Redraw a folder": "report binder",
        "From the saved result alone": "report binder/result.torchscale",
        "A fit of your own law": "report mine --law mylaw:MyLaw",
    },
    "study": {
        "Run or resume a grid": "study study.toml --out runs/study",
        "Its short version, on two cores": "study study.toml --quick --workers 2",
        "On a Dask cluster": "study study.toml --scheduler tcp://HOST:8786",
    },
    "example": {
        "Save the 3D Ising Binder ratio": "example > binder.dat",
        "Save its susceptibility": "example ising3d-susceptibility > chi.dat",
        "Fit one at once": "example | torchscale fit - --fix c2=0",
    },
}


class GroupedHelp(TyperCommand):
    """A GroupedHelp is a subcommand whose help groups its options, and ends with examples."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write each option in the first group that names it."""
        parameters = self.get_params(ctx)
        unlisted = {p.name: record for p in parameters if (record := p.get_help_record(ctx))}
        arguments = [p.name for p in parameters if p.param_type_name == "argument"]
        for name in arguments:
            usage, text = unlisted[name]
            unlisted[name] = usage.split()[0], text  # the rest of the usage is the type
        groups = {
            "Arguments": arguments,
            "Common options": _COMMON.get(str(self.name), ()),
            **_GROUPS,
            "Other options": list(unlisted),
        }
        for title, names in groups.items():
            if records := [unlisted.pop(name) for name in names if name in unlisted]:
                with formatter.section(title):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """Write the examples. They are not wrapped, so that they can be pasted."""
        with formatter.section("Examples"):
            for purpose, words in EXAMPLES[str(self.name)].items():
                formatter.write(f"  # {purpose}\n  torchscale {words}\n")
