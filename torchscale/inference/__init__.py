"""Optimisation, curvature and sampling. This part sees only a log density."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
