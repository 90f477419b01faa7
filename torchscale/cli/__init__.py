"""This package is the ``torchscale`` command, which turns flags and configs into library calls."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
