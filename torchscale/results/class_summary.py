"""What a result says of the universality classes, as cells and lines of text."""

from torchscale.results.findings import Findings
from torchscale.results.notation import with_errors
from torchscale.results.summary import is_dimensionless, optional
from torchscale.results.text_tables import Table
from torchscale.warnings import FirstOrderWarning

_MOST_CLASSES = 4


def classes_table(result: Findings, every: bool = False) -> Table:
    """The nearest universality classes, or every one with its source."""
    names = list(dict.fromkeys(name for match in result.classes for name in match.exponents))
    shown = max(_MOST_CLASSES, sum(match.compatible for match in result.classes))
    rows = [
        (match.name, f"{match.tension:.1f}")
        + tuple(optional(match.exponents.get(name), ".5g") for name in names)
        + (match.source,) * every
        for match in result.classes[: None if every else shown]
    ]
    return Table(("class", "tension", *names, *["source"] * every), rows)


def classes_line(result: Findings) -> str:
    """Which class the data pick, if they pick one."""
    nearest, allowed = result.classes[0], [m.name for m in result.classes if m.compatible]
    if any(isinstance(warning, FirstOrderWarning) for warning in result.warnings):
        return "Class: none applies, if the transition is of first order as it seems."
    if not allowed:
        return (
            f"No known class fits: the nearest, {nearest.name}, is {nearest.tension:.1f} "
            "total errors away."
        )
    if len(allowed) == 1:
        others = "; the data rule out the other known ones" * (len(result.classes) > 1)
        return f"Class: {nearest.name}{others}."
    return (
        f"Class: {nearest.name} is nearest, but it is a tie: the data cannot tell it apart from "
        f"{', '.join(allowed[1:])}."
    )


def known_values_table(result: Findings) -> Table | None:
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
