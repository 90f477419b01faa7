"""Optimisation, curvature and sampling. This part sees only a log density."""
