"""The report: one HTML page that needs no other file and no network."""

from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchscale.fitting.options import Options
from torchscale.fitting.saved_plan import encode_options
from torchscale.output.gallery import Picture
from torchscale.output.methods import methods_paragraph
from torchscale.output.sliders import slider_panels
from torchscale.results import class_summary, summary
from torchscale.results.assumption_summary import assumption_line, tabulate_assumptions
from torchscale.results.notation import with_errors
from torchscale.results.quantity_kinds import list_key_parameters, spell_name
from torchscale.results.result import Result
from torchscale.results.run_summary import describe_forecasts, tabulate_optima
from torchscale.results.summary import format_optional
from torchscale.results.system_summary import tabulate_systems_alone
from torchscale.results.text_tables import Table


def report_html(result: Result, pictures: Sequence[Picture]) -> str:
    """The page, with the figures inside it."""
    environment = Environment(
        loader=PackageLoader("torchscale.output"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: b64encode(content).decode()
    script = (files("torchscale.output") / "templates" / "sliders.js").read_text("utf-8")
    estimates, nuisance = _estimates_tables(result)
    plan = getattr(result, "plan", None)
    return environment.get_template("report.html").render(
        result=result,
        origin=result.data.provenance,
        summary=summary,
        class_summary=class_summary,
        answers={spell_name(result, n): a for n, a in summary.format_answers(result).items()},
        assumptions=tabulate_assumptions(result) if result.assumptions else None,
        alone=tabulate_systems_alone(result),
        optima=tabulate_optima(result),
        forecast=describe_forecasts(result),
        worth_assuming=assumption_line(result),
        estimates=estimates,
        nuisance=nuisance,
        plan="" if plan is None else str(plan),
        panels=slider_panels(result),
        script=script,
        script_digest=sha256(script.encode()).digest(),  # the page's policy lets only this one run
        methods=methods_paragraph(result),
        pictures=pictures,
        refits=_refits_table(result),
        sizes=_sizes_table(result),
        options=Table(("option", "value"), [(k, str(v)) for k, v in _options(result).items()]),
        python=_python_call(result),
    )


def _estimates_tables(result: Result) -> tuple[Table, Table]:
    """The answers, and the nuisance parameters, whose held values need only a few digits."""
    header, rows = summary.tabulate_estimates(result)
    answers = {name for name, *_ in summary.tabulate_answers(result).rows}
    parameters = {spell_name(result, n): e for n, e in result.parameters.items()}
    nuisance = []
    for name, value, *rest in rows:
        if name not in answers and name in parameters:
            estimate = parameters[name]
            nuisance.append((name, f"{estimate.value:.3g}" if estimate.fixed else value, *rest))
    folded = {name for name, *_ in nuisance}
    return Table(header, [row for row in rows if row[0] not in folded]), Table(header, nuisance)


def _refits_table(result: Result) -> Table:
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


def _sizes_table(result: Result) -> Table:
    sizes = result.goodness.sizes
    misses = [("rms miss / sd", *(f"{miss:.2f}" for _, miss in sizes))]
    return Table(("L", *(f"{size:g}" for size, _ in sizes)), misses if sizes else [])


def _options(result: Result) -> dict[str, object]:
    described = encode_options(result.options, result.model.law)
    return {name: value for name, value in described.items() if value not in (None, {}, ())}


def _python_call(result: Result) -> str:
    """For a fit that no command made. The saved result holds the data."""
    defaults = Options()
    changed = [
        f"{name}={value if _is_code(result, name) else repr(value)}"
        for name, value in _options(result).items()
        if _is_code(result, name) or value != getattr(defaults, name)
    ]
    arguments = ", ".join(['ts.Result.load(".").data', *changed])
    return f"import torchscale as ts\n\nresult = ts.fit({arguments})"


def _is_code(result: Result, option: str) -> bool:
    """Whether an option's text names a class, as against being a string."""
    return option == "optimizer" or (option == "law" and result.options.law != result.model.law)
