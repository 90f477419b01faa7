"""Scaling laws, the composite kernel, the Gaussian process and its likelihoods."""
