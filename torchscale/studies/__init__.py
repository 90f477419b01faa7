"""Studies: a grid of independent fits, run anywhere, saved one by one, and given as one table."""

from torchscale.old_paths import forward_old_paths
from torchscale.studies.run import run_study, study
from torchscale.studies.tidy_table import Fit, Row, tabulate

__all__ = ["Fit", "Row", "run_study", "study", "tabulate"]

forward_old_paths(__name__)
