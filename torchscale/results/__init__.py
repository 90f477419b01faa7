"""This package holds what a fit returns: ``Result``, with its records, curves, file and text.

Nothing here decides what to fit. Start reading at ``result.py``.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
