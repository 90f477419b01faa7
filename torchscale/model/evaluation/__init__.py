"""This package computes from a model its log posterior, starts, predictions and residuals."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
