"""The arrays that a summary refers to."""

from typing import Any

import numpy as np

from dtomo.store.arrays import StoredArray


def array_of(summary: dict[str, Any], name: str, owner: Any) -> Any:
    """A NumPy array if it came back with the summary, and else a lazy one."""
    found = summary["arrays"][name] if "arrays" in summary else StoredArray(f"{summary['output']}/{name}")
    if isinstance(found, np.ndarray):
        return found
    from dtomo.blocks.dask_arrays import lazy_array

    return lazy_array(found, owner)
