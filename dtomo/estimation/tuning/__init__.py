"""The pilot: trial solves on a few rows, which choose a scan's start, its stop, and the strength of TV."""
