"""The early forms of ART and SIRT, which know only which cells a ray meets and not how long it stays in each.

Each is the usual method on a simpler system: every nonzero of A is taken as one.
"""

from dataclasses import replace

from dtomo.solvers.method import LinearSystem


def approximated(problem: LinearSystem, approximation: str) -> LinearSystem:
    """With `path-length` a ray's cells move towards its mean value, b / length, and not towards b / cells."""
    A = problem.A
    b = problem.b
    if approximation == "path-length":
        cells = A.row_sums(0)
        length = A.row_sums(1)
        b = problem.evaluate(b * cells * length.reciprocal())
    return replace(problem, A=A.entrywise(0), b=b)
