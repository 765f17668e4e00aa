"""What a solve returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dtomo.api.temporary import Temporary
from dtomo.array_types import PerSystem
from dtomo.pipeline.jobs.work import Answer
from dtomo.pipeline.solving.outcomes import how_it_ended, why_it_stopped
from dtomo.store.arrays import StoredArray
from dtomo.store.records import Summary

if TYPE_CHECKING:
    import dask.array as da

ResultArray: TypeAlias = "np.ndarray | da.Array"


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A solution, and how the run went. `solve` and `reconstruct` return it.

    Attributes
    ----------
    x : ndarray or dask.array.Array
        The solution. It is a lazy Dask array if it is stored, which `np.asarray` loads.
    method : str
        As it was asked for.
    iterations : int
        How many steps were taken.
    stop_reason : str
        discrepancy, monotone, ncp, plateau, blow-up, converged, max_iterations, stopped, diverged or direct. `message`
        says it in words.
    noise_norm : float, ndarray or None
        The norm of the noise, as given or as read off the data.
    center : float, list of float or None
        The column of the file that a scan's rotation axis falls in.
    history : dict of ndarray
        An entry for each iteration under "residual_norm", "relaxation" and "seconds", and under "error" if the run
        was given the `truth`. A method without a relaxation has NaN there.
    notices : list of str
        What was assumed, and the warnings.
    output : str or None
        The store.
    record : dict
        All that the run found, as its store keeps it.
    column_iterations, column_stop_reasons : list or None
        For each column of a `b` that has several.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> result = dtomo.solve(np.diag([1.0, 2.0, 4.0]), np.ones(3), max_iterations=2)
    >>> result.message
    'cgls stopped after 2 iterations: it reached max_iterations.'
    """

    x: ResultArray
    method: str
    iterations: int
    stop_reason: str
    noise_norm: PerSystem | None
    center: float | list[float] | None
    history: dict[str, np.ndarray]
    notices: list[str]
    output: str | None
    record: Summary
    column_iterations: list[int] | None = None
    column_stop_reasons: list[str] | None = None
    _owner: Temporary | None = None

    @property
    def message(self) -> str:
        return how_it_ended(self.record)

    def __repr__(self) -> str:
        return f"<result of shape {tuple(self.x.shape)}: {self.message}>"

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import card, curve_tag, image_tag

        facts = {
            "Shape": "×".join(map(str, self.x.shape)),
            "Method": self.method,
            "Iterations": str(self.iterations),
            "Stopped": f"{self.stop_reason}: {why_it_stopped(self.record)}",
        }
        level = None
        if self.noise_norm is not None:
            level = float(np.mean(self.noise_norm))
            facts["Noise level"] = f"{level:.4g}"
        if self.center is not None:
            facts["Axis"] = str(np.round(self.center, 2))
        if self.output is not None:
            facts["Output"] = self.output

        image = self.x
        if self.column_iterations:
            image = image[..., 0]
        while image.ndim > 2:
            image = image[len(image) // 2]
        curve = [(k, float(np.mean(norm))) for k, norm in enumerate(self.history["residual_norm"], 1)]
        return card("Result", facts, [image_tag(image, "the middle slice"), curve_tag(curve, level)], self.notices)


def result_of(answer: Answer, owner: Temporary | None) -> Result:
    summary = answer.summary
    noise_norm = summary["noise_norm"]
    return Result(
        x=array_of(answer, "0", owner),
        method=summary["method"],
        iterations=summary["iterations"],
        stop_reason=summary["stop_reason"],
        noise_norm=np.array(noise_norm) if isinstance(noise_norm, list) else noise_norm,
        center=summary.get("center"),
        history={name: np.array(values, float) for name, values in summary["history"].items()},
        notices=list(summary["notices"]),
        output=summary.get("output"),
        record=summary,
        column_iterations=summary.get("column_iterations"),
        column_stop_reasons=summary.get("column_stop_reasons"),
        _owner=owner,
    )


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
