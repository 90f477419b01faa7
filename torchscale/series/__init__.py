"""From raw Monte Carlo series to a table with its covariance. Only the last step needs torch."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
