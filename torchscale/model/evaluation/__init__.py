"""What is computed from a model: its density, starts, predictions and residuals."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
