"""This package holds ``fit``, which plans a fit, finds its maxima, samples and judges it.

``planning`` takes the decisions, ``checks`` gives the warnings, and ``policy`` has most of their
thresholds. Nothing here stores or prints anything. Start reading at ``fit``.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
