"""Posterior samples by randomize-then-optimize: perturb the data and the prior, solve, and repeat."""
