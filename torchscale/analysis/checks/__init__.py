"""This package makes the warnings about a fit.

``judge`` runs the checks of a collapse, and ``crosscheck`` then compares the result with methods
that need no collapse. Start reading at those two modules.
"""
