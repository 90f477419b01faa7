"""This package defines the statistical model, and evaluates it at given parameters.

Start at ``gp.py``, whose ``ScalingGP`` joins a scaling law from ``laws/`` with the kernel of
``kernel.py``. ``definition/`` says which parameters a model has, and ``modules/`` keeps them in
GPyTorch modules. ``likelihoods/`` has fast forms of the marginal likelihood, from which
``evaluation/`` computes the log posterior, the starts and the predictions.

In the shapes of tensors, N is the number of rows, P that of the free parameters, and B that of the
entries of a batch. "..." stands for any batch axes. A *part* is one observable of one system. A
*raw* number is the unconstrained number of order one from which a parameter's value is computed.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
