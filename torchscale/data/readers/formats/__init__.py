"""An adapter from each format to ``RawTable``. None of them decides what a column means."""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
