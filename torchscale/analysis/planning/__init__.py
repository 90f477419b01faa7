"""This package makes the plan of a fit, which holds every decision that is taken from the data.

Start reading at ``planner``. Throughout the package, ``given`` holds the names of the parameters
that the user has fixed, freed or given a prior. The default choices leave those alone.
"""
