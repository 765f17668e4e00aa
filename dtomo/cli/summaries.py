"""What a command prints when its run has ended."""

import time
from typing import TYPE_CHECKING, TypedDict, Unpack

from dtomo.cli import output

if TYPE_CHECKING:
    from dtomo.api.posteriors import Posterior
    from dtomo.api.results import Result


class Additions(TypedDict, total=False):
    """What a command knows beyond the run's record."""

    id: str  # of the job
    output: str  # a plain file that the result was written to
    error: float  # against the demo's phantom


def report(result: "Result | Posterior", began: float, as_json: bool, **more: Unpack[Additions]) -> None:
    """A run that diverged has said so in a notice, and leaves like any other mistake."""
    seconds = time.monotonic() - began
    if as_json:
        output.show_json({"center": None, "noise_norm": None, **result.record, **more, "seconds": seconds})
    else:
        output.show(_facts(result, more) | {"Time": f"{seconds:.1f} s"})
    if result.record.get("stop_reason") == "diverged":
        raise SystemExit(output.MISTAKE)


def _facts(result: "Result | Posterior", more: Additions) -> dict[str, str | None]:
    from dtomo.api.results import Result

    record = result.record
    array = result.x if isinstance(result, Result) else result.mean
    size = "×".join(map(str, array.shape))
    if record.get("unit"):
        size += f", voxel {record['voxel_size'][-1]:.4g} {record['unit']}"
    facts = {"Output": f"{more.get('output', result.output)} ({size})", "Picture": record.get("picture")}
    center = record.get("center")
    if isinstance(center, float):
        facts["Axis"] = f"column {center:.2f}"
    findings = record.get("findings", [])
    facts["Mended"] = ", ".join(finding["cause"] for finding in findings if finding["mended"]) or None
    facts["Warnings"] = ", ".join(finding["cause"] for finding in findings if not finding["mended"]) or None
    if isinstance(result, Result):
        facts["Stop"] = f"{result.stop_reason}: {result.message}"
        if "rounds" in record:
            facts["TV"] = f"--strength {record['strength']:.12g} --rounds {record['rounds']}"
        facts["Residual"] = _residual(result)
        facts["Hint"] = record.get("hint")
    else:
        facts["Samples"] = (
            f"{result.samples}, with noise precision {result.noise_precision:.4g} "
            f"and prior precision {result.prior_precision:.4g}"
        )
    if "error" in more:
        facts["Error"] = f"{more['error']:.1%} against the phantom"
    return facts


def _residual(result: "Result") -> str | None:
    norms = result.history["residual_norm"]
    if not len(norms) or norms.ndim > 1:
        return None
    if result.noise_norm:
        return f"{norms[-1]:.8g}, against a noise level of {result.noise_norm:.4g}"
    return f"{norms[-1]:.8g}"
