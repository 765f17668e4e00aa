"""Solving a scan slab by slab, for a volume whose state does not fit in memory."""
