"""This package optimises and samples log densities. It knows nothing of the model behind them.

``modes.py`` finds maxima with the optimizer of ``bfgs.py``, and ``laplace.py`` measures their
curvature. ``sampling.py`` runs Markov chains in the coordinates of ``whitened.py``, and
``mixing.py`` turns the chains of a pool's members into one set of draws.

In the shapes of tensors, P is the number of parameters and B that of the problems in a batch. A
*factor* of a covariance is any matrix whose ``factor @ factor.T`` equals it. Its columns are
*axes*, each of which is one standard deviation long.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
