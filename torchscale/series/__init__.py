"""This package turns raw Monte Carlo series into a table of observables with its covariance.

Start reading at ``measure.py``. Nothing here imports torch until the table becomes ``ScalingData``.

The word "sample" has two meanings. In a time series it is one step of the run. In ``disorder/`` it
is one realisation of the disorder, which may have a whole series of its own.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
