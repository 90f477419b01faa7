"""This module tabulates the exponents that each system of a joint fit has when fitted alone."""

from torchscale.model.definition.naming import name_within_system
from torchscale.results.findings import Findings
from torchscale.results.notation import with_errors
from torchscale.results.text_tables import Table


def tabulate_systems_alone(result: Findings) -> Table | None:
    """List each system's exponents when it is fitted alone, with the tension among them."""
    if not result.tension:
        return None
    rows = []
    for label, estimates in result.alone.items():
        cells = [label]
        for name in result.tension:
            estimate = estimates.get(name_within_system(name, result.data.parts, label) or "")
            if estimate is not None and estimate.total:
                cells.append(with_errors(estimate.value, estimate.total))
            else:
                cells.append("")
        rows.append(tuple(cells))
    tensions = (f"{tension:.1f} sd" for tension in result.tension.values())
    return Table(("system alone", *result.tension), [*rows, ("tension", *tensions)])
