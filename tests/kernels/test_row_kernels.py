import numpy as np
import pytest
from scipy.sparse import csr_array

from dtomo.kernels.siddon import line_lengths
from dtomo.kernels.sparse import Rows, stack_rows

DENSE = np.array([[1.0, 0, 2], [0, 0, 0], [3, -4, 5], [0, 6, 0]])


@pytest.mark.parametrize("systems", [(), (3,)])
def test_products_with_chosen_rows_match_dense_ones(random, systems):
    rows = stack_rows([Rows.of(csr_array(DENSE[:1])), Rows.of(csr_array(DENSE[1:]))])
    chosen = np.array([2, 1, 0])
    x = random.random((3, *systems))
    np.testing.assert_allclose(rows.multiply(x, chosen), DENSE[chosen] @ x)
    np.testing.assert_allclose(rows.multiply_transposed(x, chosen), DENSE[chosen].T @ x)


def test_line_lengths_of_a_diagonal_a_border_and_a_miss():
    starts = np.array([[0, 0], [1, -1], [5, 0]])
    ends = np.array([[2, 2], [1, 3], [5, 2]])
    lengths = line_lengths(starts, ends, (2, 2), cell=np.array([3, 4])).to_scipy().toarray()
    np.testing.assert_allclose(lengths, [[5, 0, 0, 5], [0, 0, 4, 4], [0, 0, 0, 0]])
