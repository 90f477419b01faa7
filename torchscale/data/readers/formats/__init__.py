"""This package holds an adapter from each format to ``RawTable``. Start reading at ``content``.

No adapter decides what a column means. At most it records the role that the program which wrote
the file gives the column.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
