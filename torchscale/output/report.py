"""This module writes the report, an HTML page that needs no other file and no network.

The text of the page is in ``templates/report.html``. This module gathers what that template shows.
"""

from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchscale.fitting.options import Options
from torchscale.fitting.saved_plan import encode_options
from torchscale.output.gallery import Picture
from torchscale.output.methods import write_methods_paragraph
from torchscale.output.sliders import make_slider_panels
from torchscale.results import class_summary, summary
from torchscale.results.assumption_summary import advise_on_assumption, tabulate_assumptions
from torchscale.results.notation import with_errors
from torchscale.results.quantity_kinds import list_key_parameters, spell_name
from torchscale.results.result import Result
from torchscale.results.run_summary import describe_forecasts, tabulate_optima
from torchscale.results.summary import format_optional
from torchscale.results.system_summary import tabulate_systems_alone
from torchscale.results.text_tables import Table


def render_report(result: Result, pictures: Sequence[Picture]) -> str:
    """Return the HTML of the report, with the figures embedded in it."""
    environment = Environment(
        loader=PackageLoader("torchscale.output"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: b64encode(content).decode()
    script = (files("torchscale.output") / "templates" / "sliders.js").read_text("utf-8")
    estimates, nuisance = _split_estimates(result)
    answers = summary.format_answers(result)
    options = [(name, str(value)) for name, value in _collect_options(result).items()]
    return environment.get_template("report.html").render(
        result=result,
        origin=result.data.provenance,
        summary=summary,
        class_summary=class_summary,
        format_count=summary.format_count,
        answers={spell_name(result, n): a for n, a in answers.items()},
        assumptions=tabulate_assumptions(result) if result.assumptions else None,
        alone=tabulate_systems_alone(result),
        optima=tabulate_optima(result),
        forecast=describe_forecasts(result),
        worth_assuming=advise_on_assumption(result),
        estimates=estimates,
        nuisance=nuisance,
        plan="" if result.plan is None else str(result.plan),
        panels=make_slider_panels(result),
        script=script,
        # The page's security policy lets only the script with this digest run.
        script_digest=sha256(script.encode()).digest(),
        methods=write_methods_paragraph(result),
        pictures=pictures,
        refits=_tabulate_refits(result),
        sizes=_tabulate_sizes(result),
        options=Table(("option", "value"), options),
        python=_write_python_call(result),
    )


def _split_estimates(result: Result) -> tuple[Table, Table]:
    """Split the table of estimates in two: the answers, and the nuisance parameters.

    A nuisance parameter that was held is written with only a few digits.
    """
    header, rows = summary.tabulate_estimates(result)
    answers = {name for name, *_ in summary.tabulate_answers(result).rows}
    parameters = {spell_name(result, n): e for n, e in result.parameters.items()}
    nuisance = []
    for name, value, *rest in rows:
        if name not in answers and name in parameters:
            estimate = parameters[name]
            nuisance.append((name, f"{estimate.value:.3g}" if estimate.fixed else value, *rest))
    nuisance_names = {name for name, *_ in nuisance}
    return Table(header, [row for row in rows if row[0] not in nuisance_names]), Table(
        header, nuisance
    )


def _tabulate_refits(result: Result) -> Table:
    """List each fit of the stability scan, with its estimates and its goodness."""
    names = list_key_parameters(result)
    rows = [
        (
            refit.kind,
            refit.label,
            str(refit.points),
            *(with_errors(*refit.estimates[n]) if n in refit.estimates else "" for n in names),
            "" if refit.chi2 is None else f"{refit.chi2:.1f} / {refit.dof:.1f}",
            format_optional(refit.p_value, ".2g"),
            format_optional(refit.log_odds, "+z.1f"),
            f"{refit.weight:.2f}",
        )
        for refit in result.stability
    ]
    header = ("kind", "refit", "points", *names, "chi2 / dof", "p", "log odds", "weight")
    return Table(header, rows)


def _tabulate_sizes(result: Result) -> Table:
    """List how far each size is missed when it is predicted from the other sizes."""
    sizes = result.goodness.sizes
    misses = [("rms miss / sd", *(f"{miss:.2f}" for _, miss in sizes))]
    return Table(("L", *(f"{size:g}" for size, _ in sizes)), misses if sizes else [])


def _collect_options(result: Result) -> dict[str, object]:
    """Return the options that are set, as plain data."""
    described = encode_options(result.options, result.model.law)
    return {name: value for name, value in described.items() if value not in (None, {}, ())}


def _write_python_call(result: Result) -> str:
    """Write the Python that repeats the fit, taking the data from the saved result."""
    defaults = Options()
    arguments = ['ts.Result.load(".").data']
    for name, value in _collect_options(result).items():
        if _is_code(result, name):
            arguments.append(f"{name}={value}")
        elif value != getattr(defaults, name):
            arguments.append(f"{name}={value!r}")
    return f"import torchscale as ts\n\nresult = ts.fit({', '.join(arguments)})"


def _is_code(result: Result, option: str) -> bool:
    """Return whether an option's text is the name of a class, and so must not be quoted."""
    return option == "optimizer" or (option == "law" and result.options.law != result.model.law)
