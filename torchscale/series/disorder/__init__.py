"""Averages over disorder samples, with a jackknife over the samples. Start at ``averaging``."""
