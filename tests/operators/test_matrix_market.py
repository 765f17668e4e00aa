import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import dtomo
from dtomo.operators.matrix_files import read_matrix
from tests.support import sparse_system

BANNER = "%%MatrixMarket matrix coordinate real general\n% a remark, 1,5\n\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 1 1.0-100\n2 2 1\n", "Line 5 .*'1 1 1.0-100'"),
        (BANNER + "2 2 2\n1 1 1\n2 2 1,5\n", "Line 6 .*'2 2 1,5'"),
        (BANNER + "2 2 1\n1 1 1 7\n", "3 plain numbers"),
        (BANNER + "2 2 1\n1 1.5 1\n", "3 plain numbers"),
        (BANNER + "2 2 1\n1 1 1.2.3\n", "3 plain numbers"),
        (BANNER.replace("real", "integer") + "2 2 1\n1 1 2e3\n", "3 whole numbers"),
        (BANNER + "2 2 1000000000000\n1 1 1\n", "claims 1,000,000,000,000 entries, and holds 1"),
        (BANNER + "1000000000000 2 1\n1 1 1\n", "more than this computer's memory"),
        (BANNER.replace("coordinate", "array") + "100000 100000\n1\n", "claims 10,000,000,000 entries"),
        (BANNER, "for its size"),
    ],
)
def test_what_scipy_would_misread_is_refused(tmp_path, text, message):
    (tmp_path / "a.mtx").write_text(text)
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.matrix(tmp_path / "a.mtx")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [int, float])
@pytest.mark.parametrize("sign", [0, 1, -1])
def test_every_kind_that_scipy_writes_is_read(tmp_path, form, dtype, sign):
    values = np.random.default_rng(0).normal(0, 100, (4, 4)).astype(dtype)
    values = values + sign * values.T
    content = io.BytesIO()
    scipy.io.mmwrite(content, form(values))
    (tmp_path / "a.mtx").write_bytes(content.getvalue())
    np.testing.assert_allclose(scipy.sparse.coo_array(read_matrix(str(tmp_path / "a.mtx"))).toarray(), values)


def test_a_sparse_right_hand_side():
    A, b = sparse_system()
    found = dtomo.solve(A, scipy.sparse.csr_array(b[:, None]), max_iterations=5)
    np.testing.assert_array_equal(np.ravel(found.x), np.ravel(dtomo.solve(A, b[:, None], max_iterations=5).x))
