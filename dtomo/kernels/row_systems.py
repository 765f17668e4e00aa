"""Solving (I + S K S) v = r along detector rows, for a diagonal S and a K that is a sum of decaying exponentials.

    K[i, j] = spike · (i == j) + height · Σ decay ** |i − j|

Such a K is the covariance of a few first-order random walks, so the recursions of Kalman's filter factor the matrix
as L D Lᵀ, in a time that grows only with the row's length. Arrays are (column, line), and lines lie side by side.
"""

import numpy as np

from dtomo.kernels.compiling import kernel

ONE = np.float32(1)


@kernel
def factor(gains: np.ndarray, scale: np.ndarray, decays: np.ndarray, height: np.float32, spike: np.float32) -> None:
    """`gains` is (column, term + 1, line): each term's share of L, and last the reciprocal of D."""
    columns, lines = scale.shape
    terms = len(decays)
    covariance = np.zeros((terms, terms, lines), np.float32)  # of the terms, given the columns so far
    for term in range(terms):
        covariance[term, term] = height
    shared = np.empty((terms, lines), np.float32)  # the covariance of each term with this column
    for column in range(columns):
        own = scale[column]
        pivot = gains[column, terms]
        for line in range(lines):
            pivot[line] = ONE + spike * own[line] * own[line]
        for term in range(terms):
            shared[term] = 0
            for other in range(terms):
                for line in range(lines):
                    shared[term, line] += own[line] * covariance[term, other, line]
            for line in range(lines):
                pivot[line] += own[line] * shared[term, line]
        for line in range(lines):
            pivot[line] = ONE / pivot[line]
        for term in range(terms):
            gain = gains[column, term]
            for line in range(lines):
                gain[line] = shared[term, line] * pivot[line]
            for other in range(terms):
                kept = decays[term] * decays[other]
                fresh = height * (ONE - kept) * np.float32(term == other)
                entry = covariance[term, other]
                for line in range(lines):
                    entry[line] = kept * (entry[line] - gain[line] * shared[other, line]) + fresh


@kernel
def solve(values: np.ndarray, gains: np.ndarray, scale: np.ndarray, decays: np.ndarray) -> None:
    """In place: forwards through L, and then backwards through D and Lᵀ."""
    columns, lines = values.shape
    terms = len(decays)
    carried = np.zeros((terms, lines), np.float32)
    for column in range(columns):
        value = values[column]
        own = scale[column]
        for term in range(terms):
            for line in range(lines):
                value[line] -= own[line] * carried[term, line]
        for term in range(terms):
            decay = decays[term]
            for line in range(lines):
                carried[term, line] = decay * (carried[term, line] + gains[column, term, line] * value[line])

    carried[:] = 0
    for column in range(columns - 1, -1, -1):
        value = values[column]
        own = scale[column]
        for line in range(lines):
            value[line] *= gains[column, terms, line]
        for term in range(terms):
            for line in range(lines):
                value[line] -= gains[column, term, line] * carried[term, line]
        for term in range(terms):
            decay = decays[term]
            for line in range(lines):
                carried[term, line] = decay * (carried[term, line] + own[line] * value[line])
