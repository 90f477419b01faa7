"""This package carries out the plan of a fit. It decides nothing itself.

``plan.py`` defines the plan, and ``options.py`` the keywords that it is made from. ``maxima.py``
takes the planned models to their maxima, which a ``Pool`` of ``pool.py`` holds and weighs.
``pool_summary.py`` turns a pool into estimates with errors. ``layer.py`` offers the same
computation as a differentiable torch module.
"""
