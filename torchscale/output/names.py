"""This module names the files in a result's folder.

The names depend only on the table's labels, so a folder can be checked before the fit begins.
"""

import re
from collections.abc import Sequence

from torchscale.data.rows import Part

REPORT = "report.html"
FIGURES_OF_EACH_OBSERVABLE = ("raw-data", "collapse", "corrected", "corrections", "residuals")
# An observable with two scaling variables has these figures too.
FIGURES_OF_A_SURFACE = ("surface", "collapse-h", "corrected-h")
# Only a law of training runs has these figures.
FRONTIER, FORECAST = "frontier", "forecast"
# In a fit against L alone, this is the only figure of each observable.
GROWTH = "effective-exponent"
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


def make_suffixes(parts: Sequence[Part]) -> dict[Part, str]:
    """Return the ending of the names of each part's figures, such as ``-chi``.

    It is made from the part's labels. If those would give an empty or a repeated ending, all parts
    are numbered as well. A table with one part needs no ending.
    """
    if len(parts) == 1:
        return {parts[0]: ""}
    slugs = [re.sub("[^A-Za-z0-9]+", "_", part.label)[:40].strip("_") for part in parts]
    if not all(slugs) or len({slug.lower() for slug in slugs}) < len(slugs):
        slugs = [f"{place}_{slug}".strip("_") for place, slug in enumerate(slugs, 1)]
    return {part: f"-{slug}" for part, slug in zip(parts, slugs, strict=True)}


def list_possible_files(parts: Sequence[Part], scans_h: bool = False) -> list[str]:
    """Name every file that a fit of these parts may write beside the saved result."""
    kinds = [*FIGURES_OF_EACH_OBSERVABLE, FRONTIER, GROWTH]
    if scans_h:
        kinds += FIGURES_OF_A_SURFACE
    stems = [kind + suffix for kind in kinds for suffix in make_suffixes(parts).values()]
    if parts[0].system:
        stems += FIGURES_OF_THE_SYSTEMS
    stems += FIGURES_OF_THE_FIT
    figures = [f"{stem}.{form}" for stem in stems for form in ("png", "pdf")]
    return [REPORT, *TABLES, *figures]
