"""This package runs a study: a grid of independent fits, whose results form one table."""

from torchscale.old_paths import forward_old_paths
from torchscale.studies.run import run_study, study
from torchscale.studies.tidy_table import Fit, Row, tabulate

__all__ = ["Fit", "Row", "run_study", "study", "tabulate"]

forward_old_paths(__name__)
