"""The command line: options and configs in, analysis out."""
