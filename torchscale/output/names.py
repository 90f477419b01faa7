"""The names of the files in a result's folder. They are known before the fit, from the labels."""

import re
from collections.abc import Sequence

from torchscale.data.rows import Part

REPORT = "report.html"
FIGURES_OF_EACH_OBSERVABLE = ("raw-data", "collapse", "corrected", "corrections", "residuals")
FIGURES_OF_A_SURFACE = ("surface", "collapse-h", "corrected-h")  # with two scaling variables
FRONTIER, FORECAST = "frontier", "forecast"  # of a law of training runs
GROWTH = "effective-exponent"  # takes their place in a fit against L alone
FIGURES_OF_THE_FIT = (
    FORECAST,
    "crossings",
    "assumptions",
    "stability",
    "influence",
    "corner",
    "traces",
)
FIGURES_OF_THE_SYSTEMS = ("systems", "phase-boundary")
TABLES = (
    "summary.json",
    "parameters.csv",
    "parameters.tex",
    "models.csv",
    "stability.csv",
    "collapse.csv",
    "scaling-function.csv",
    "crossings.csv",
    "sizes.csv",
)


def suffixes(parts: Sequence[Part]) -> dict[Part, str]:
    """What ends the figure names of each part: its labels, or else its place among them."""
    if len(parts) == 1:
        return {parts[0]: ""}
    slugs = [re.sub("[^A-Za-z0-9]+", "_", part.label)[:40].strip("_") for part in parts]
    if not all(slugs) or len({slug.lower() for slug in slugs}) < len(slugs):
        slugs = [f"{place}_{slug}".strip("_") for place, slug in enumerate(slugs, 1)]
    return {part: f"-{slug}" for part, slug in zip(parts, slugs, strict=True)}


def possible_files(parts: Sequence[Part], scans_h: bool = False) -> list[str]:
    """Every file that a fit of these parts may add to the result itself."""
    kinds = (
        *FIGURES_OF_EACH_OBSERVABLE,
        FRONTIER,
        GROWTH,
        *(FIGURES_OF_A_SURFACE if scans_h else ()),
    )
    stems = [kind + end for kind in kinds for end in suffixes(parts).values()]
    stems += FIGURES_OF_THE_SYSTEMS if parts[0].system else ()
    figures = [
        f"{stem}.{form}" for stem in (*stems, *FIGURES_OF_THE_FIT) for form in ("png", "pdf")
    ]
    return [REPORT, *TABLES, *figures]
