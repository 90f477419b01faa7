"""Carrying a plan out: the maxima of its models, their errors, and the same as a torch layer."""
