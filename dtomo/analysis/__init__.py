"""A scan's resolution. For small problems: what the singular values say, and parameters trained on a known solution."""

from dtomo.analysis.iterates import error_split, iterates, row_iterates
from dtomo.analysis.krylov import krylov_basis
from dtomo.analysis.shell_correlation import resolution
from dtomo.analysis.svd import dct_basis, filter_factors, picard, solve_in_basis, tsvd
from dtomo.analysis.training import train_relaxation, train_tau

__all__ = [
    "dct_basis",
    "error_split",
    "filter_factors",
    "iterates",
    "krylov_basis",
    "picard",
    "resolution",
    "row_iterates",
    "solve_in_basis",
    "train_relaxation",
    "train_tau",
    "tsvd",
]
