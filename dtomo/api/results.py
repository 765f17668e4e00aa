"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtomo.api.posteriors import posterior_of
from dtomo.api.stored import array_of
from dtomo.pipeline.solving import REASONS


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """`history` has one entry an iteration. `notices` says what was assumed, and `record` holds every choice."""

    x: Any
    method: str
    iterations: int
    stop_reason: str
    noise_norm: Any
    center: Any
    history: dict[str, Any]
    notices: list[str]
    output: str | None
    record: dict[str, Any]
    column_iterations: list[int] | None = None
    column_stop_reasons: list[str] | None = None
    _owner: Any = field(default=None)

    @property
    def message(self) -> str:
        return (
            f"{self.method} stopped after {self.iterations} iteration{'s' * (self.iterations != 1)}: "
            f"{REASONS[self.stop_reason]}."
        )

    def __repr__(self) -> str:
        return f"<result of shape {tuple(self.x.shape)}: {self.message}>"

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import card, curve_tag, image_tag

        facts = {"Shape": "×".join(map(str, self.x.shape)), "Method": self.method, "Iterations": self.iterations}
        facts["Stopped"] = f"{self.stop_reason}: {REASONS[self.stop_reason]}"
        level = None if self.noise_norm is None else float(np.mean(self.noise_norm))
        known = {
            "Noise level": level and f"{level:.4g}",
            "Axis": None if self.center is None else np.round(self.center, 2),
            "Output": self.output,
        }
        x = self.x[..., 0] if self.column_iterations else self.x
        curve = [(k, float(np.mean(norm))) for k, norm in enumerate(self.history["residual_norm"], 1)]
        pictures = [image_tag(x[len(x) // 2] if x.ndim == 3 else x, "the middle slice"), curve_tag(curve, level)]
        return card(
            "Result",
            facts | {name: value for name, value in known.items() if value is not None},
            pictures,
            self.notices,
        )


def result_of(summary: dict[str, Any], owner: Any) -> Any:
    if "samples" in summary:
        return posterior_of(summary, owner)
    noise = summary["noise_norm"]
    return Result(
        x=array_of(summary, "0", owner),
        method=summary["method"],
        iterations=summary["iterations"],
        stop_reason=summary["stop_reason"],
        noise_norm=np.array(noise) if isinstance(noise, list) else noise,
        center=summary.get("center"),
        history={name: np.array(values, float) for name, values in summary["history"].items()},
        notices=list(summary["notices"]),
        output=summary.get("output"),
        record={name: value for name, value in summary.items() if name != "arrays"},
        column_iterations=summary.get("column_iterations"),
        column_stop_reasons=summary.get("column_stop_reasons"),
        _owner=owner,
    )
