"""What a fit gives back: records, curves, the saved file and the text form. It fits nothing."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
