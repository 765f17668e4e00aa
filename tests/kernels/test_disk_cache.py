from pathlib import Path
from types import FunctionType

import numba
import pytest

from dtomo.kernels import disk_cache


def doubled(x):
    return 2 * x


def fresh_copy():
    return disk_cache.compiled(FunctionType(doubled.__code__, globals()), (numba.float64,))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*.sha256"])
def test_a_damaged_cache_is_rebuilt_and_then_used_again(tmp_path, monkeypatch, pattern):
    def with_zeros_in_its_machine_code(content):
        start = content.find(b"\x7fELF") + 64
        return content[:start] + bytes(16) + content[start + 16 :]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    folder = Path(fresh_copy().stats.cache_path)
    for damage in (lambda content: b"", with_zeros_in_its_machine_code):
        file = next(folder.glob(pattern))
        file.write_bytes(damage(file.read_bytes()))
        rebuilt = fresh_copy()
        assert rebuilt(4.0) == 8.0
        assert rebuilt.stats.cache_misses
        assert fresh_copy().stats.cache_hits
