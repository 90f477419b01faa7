"""This package holds tables of measurements: ``ScalingData``, its readers and artificial sets."""
