"""What makes ``ScalingGP`` a GPyTorch module: its parts, tensors and users' additions."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
