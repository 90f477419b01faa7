"""This module writes what a result says of the universality classes, as tables and lines."""

from torchscale.results.findings import Findings
from torchscale.results.notation import with_errors
from torchscale.results.quantity_kinds import is_dimensionless
from torchscale.results.summary import format_optional
from torchscale.results.text_tables import Table
from torchscale.warnings import FirstOrderWarning

_USUAL_CLASSES = 4  # A summary lists more only if the data allow more.


def tabulate_classes(result: Findings, every: bool = False) -> Table:
    """List the nearest universality classes or, with ``every``, all of them with their sources."""
    names = list(dict.fromkeys(name for match in result.classes for name in match.exponents))
    header = ("class", "tension", *names)
    matches = result.classes
    if every:
        header += ("source",)
    else:
        compatible = sum(match.compatible for match in matches)
        matches = matches[: max(_USUAL_CLASSES, compatible)]
    rows = []
    for match in matches:
        exponents = [format_optional(match.exponents.get(name), ".5g") for name in names]
        cells = (match.name, f"{match.tension:.1f}", *exponents)
        rows.append((*cells, match.source) if every else cells)
    return Table(header, rows)


def describe_classes(result: Findings) -> str:
    """Say in one line which universality class the data pick, if they pick one."""
    nearest = result.classes[0]
    allowed = [match.name for match in result.classes if match.compatible]
    if any(isinstance(warning, FirstOrderWarning) for warning in result.warnings):
        return "Class: none applies, if the transition is of first order as it seems."
    if not allowed:
        return (
            f"No known class fits: the nearest, {nearest.name}, is {nearest.tension:.1f} "
            "total errors away."
        )
    if len(allowed) == 1:
        others = "; the data rule out the other known ones" if len(result.classes) > 1 else ""
        return f"Class: {nearest.name}{others}."
    return (
        f"Class: {nearest.name} is nearest, but it is a tie: the data cannot tell it apart from "
        f"{', '.join(allowed[1:])}."
    )


def tabulate_known_values(result: Findings) -> Table | None:
    """List the critical values of the held or the nearest class, for a dimensionless observable."""
    name = result.options.universality
    likely = [m for m in result.classes if m.name == name or (name is None and m.compatible)]
    applies = any(is_dimensionless(result, label) for label in result.data.observables)
    if not (applies and likely and likely[0].critical_values):
        return None
    rows = [
        (known.definition, known.boundaries, with_errors(known.value, known.error), known.source)
        for known in likely[0].critical_values
    ]
    return Table((f"known in {likely[0].name}", "boundaries", "critical value", "source"), rows)
