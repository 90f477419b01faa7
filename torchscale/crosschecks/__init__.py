"""Checks that need no collapse: crossings, fits against L alone, and universality classes."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
