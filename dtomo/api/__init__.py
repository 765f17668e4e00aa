"""The public functions: check the options, and choose where the work runs."""
