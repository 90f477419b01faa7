"""Tables of measurements: the validated container, its readers and artificial sets."""
