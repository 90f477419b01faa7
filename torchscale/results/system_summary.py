"""What a result says of its systems fitted alone, as cells and lines of text."""

from torchscale.model.definition.naming import name_within_system
from torchscale.results.findings import Findings
from torchscale.results.notation import with_errors
from torchscale.results.text_tables import Table


def alone_table(result: Findings) -> Table | None:
    """List each system's exponents when it is fitted alone, with the tension among them."""
    if not result.tension:
        return None
    rows = []
    for label, estimates in result.alone.items():
        names = (name_within_system(name, result.data.parts, label) for name in result.tension)
        found = (estimates.get(name or "") for name in names)
        rows.append(
            (label, *(with_errors(e.value, e.total) if e and e.total else "" for e in found))
        )
    tensions = (f"{tension:.1f} sd" for tension in result.tension.values())
    return Table(("system alone", *result.tension), [*rows, ("tension", *tensions)])
