"""This package says what a model is: its specification, terms, noise and parameters."""
