"""The names of the files in a result's folder. They are known before the fit, from the labels."""

import re
from collections.abc import Sequence

REPORT = "report.html"
FIGURES_OF_EACH_OBSERVABLE = ("raw-data", "collapse", "corrected", "corrections", "residuals")
GROWTH = "effective-exponent"  # takes their place in a fit against L alone
FIGURES_OF_THE_FIT = ("crossings", "assumptions", "stability", "influence", "corner", "traces")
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


def suffixes(labels: Sequence[str]) -> dict[str, str]:
    """What ends the figure names of each observable: its label, or else its place among them."""
    if len(labels) == 1:
        return {labels[0]: ""}
    slugs = [re.sub("[^A-Za-z0-9]+", "_", label)[:40].strip("_") for label in labels]
    if not all(slugs) or len({slug.lower() for slug in slugs}) < len(slugs):
        slugs = [f"{place}_{slug}".strip("_") for place, slug in enumerate(slugs, 1)]
    return {label: f"-{slug}" for label, slug in zip(labels, slugs, strict=True)}


def possible_files(labels: Sequence[str]) -> list[str]:
    """Every file that a fit of these observables may add to the result itself."""
    kinds = (*FIGURES_OF_EACH_OBSERVABLE, GROWTH)
    stems = [kind + end for kind in kinds for end in suffixes(labels).values()]
    figures = [
        f"{stem}.{form}" for stem in (*stems, *FIGURES_OF_THE_FIT) for form in ("png", "pdf")
    ]
    return [REPORT, *TABLES, *figures]
