"""Every warning about a fit. Start at ``judge``."""
