"""This package holds the methods that need no collapse, and so can check one.

They are the crossings of pairs of sizes, the fits against L alone, and the comparison with the
known universality classes.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
