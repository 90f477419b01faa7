"""This package has the parts that make ``ScalingGP`` a GPyTorch module that users can extend."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
