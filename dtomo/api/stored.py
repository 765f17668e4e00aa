"""The arrays that a job's answer refers to."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dtomo.api.temporary import Temporary
from dtomo.pipeline.jobs.work import Answer
from dtomo.store.arrays import StoredArray

if TYPE_CHECKING:
    import dask.array as da

ResultArray: TypeAlias = "np.ndarray | da.Array"


def array_of(answer: Answer, name: str, owner: Temporary | None) -> ResultArray:
    """A NumPy array if it came back with the answer, and else a lazy one, which keeps `owner` alive."""
    if answer.arrays:
        found = answer.arrays[name]
    else:
        found = StoredArray(f"{answer.summary['output']}/{name}")
    if isinstance(found, np.ndarray):
        return found
    from dtomo.blocks.dask_arrays import lazy_array

    return lazy_array(found, owner)
