"""The command line: options and configs in, analysis out."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
