"""Solving under a plan: with the whole state at once, or slab by slab."""
