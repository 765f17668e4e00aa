"""What is said of the faults that the test of the misfit finds: each one's value, and the flags that undo it."""

from collections.abc import Mapping

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.hardening import LARGEST_ERROR, find_hardening
from dtomo.estimation.misfit.fitting import Explanation, Fit
from dtomo.estimation.misfit.search import Diagnosis
from dtomo.estimation.misfit.suspects import Suspect
from dtomo.geometry.adjusting import (
    adjusted,
    angle_errors,
    angles_of,
    axis_column_of,
    can_stay_circular,
    drift,
    only,
)
from dtomo.options.scan_options import LARGEST_ROLL
from dtomo.scans.corrections.blanks import named
from dtomo.scans.scan import Scan

Values = Mapping[str, float]

# What is wrong, in the words of `_figures`.
TEXTS = {
    "axis": "the axis lies {center:+.1f} columns from where it is said to",
    "angle-span": "the angles span {stated_span:.4g}°, but the views turn by about {true_span:.0f}°",
    "source-distance": "the rays are those of a cone that opens by about {opening:.0f}°, and not {stated_rays}",
    "source-height": "the source is level with a row that lies about {center-row:+.0f} from the one that is assumed",
    "axis-lean": "the axis is tilted by {whole_roll:.1f}° in the detector's plane",
    "axis-tip": "the axis is tipped towards the beam by about {tip:.1f}°, as in laminography",
    "source-side": "the detector is turned about the axis by about {yaw:.1f}°, as if the source stood to one side",
    "drift": "the image drifts by about {moved:.1f} pixels {way} during the scan",
    "slip": "the object slips by about {moved:.1f} pixels {way} near view {slip-at:.0f}",
    "angle-jump": "the angles jump by about {jump:.1f}° near view {jump-at:.0f}, as when frames are lost",
    "uneven-speed": "the stage turns unevenly, so that the angles are off by up to {angle_error:.1f}°",
    "beam-hardening": "the longest paths absorb about {lost:.0%} too little, by beam hardening, which shows as cupping",
    "scatter": "the longest paths absorb about {lost:.0%} too little, by scatter, which shows as cupping",
    "changing-object": "the object changes during the scan: it swells, shrinks or fades",
    "jitter": "the stage has jitter: the views shift {way} at random, by about {by_view:.1f} pixels",
    "angle-jitter": "the angles are off at random, by about {by_view:.1f}°",
}
REMEDIES = {  # where no adjustment undoes it
    "changing-object": "Take a part of the scan with --views, or scan more quickly.",
    "jitter": "Give --align to undo that.",
    "slip": "Give --align to undo that.",
    "angle-jitter": "Give the angles that the encoder has read, with --angles.",
}
OF_THE_VALUES = ("beam-hardening", "scatter")
CAUSES = {"scatter": "beam-hardening", "slip": "jitter"}  # of findings, where they are not the suspects' own
SAME_SPAN = 0.04  # as a share, for a span to be taken for a usual one


def on_faults(subscan: FileSubscan, diagnosis: Diagnosis, faults: list[Explanation]) -> list[Finding]:
    """A finding for each cause. Those that change the geometry share one remedy, since they were fitted together."""
    scan = subscan.scan
    fit = diagnosis.fit
    adjusting = [fault for fault in faults if fault.suspect.cause not in REMEDIES]
    by = only(fit.values, [name for fault in adjusting for name in fault.suspect.parameters])
    findings: dict[str, Finding] = {}
    for fault in faults:
        cause = CAUSES.get(fault.suspect.cause, fault.suspect.cause)
        text = _sentence(fault.suspect, fit.values, scan)
        rivals = [_words(rival, values, scan) for rival, values in fault.rivals if _is_another(rival, fault.suspect)]
        text += f" That explains {fault.share:.0%} of what a small solve leaves of the data."
        if rivals:
            text += f" It fits alike that {rivals[0]}."
        if cause in OF_THE_VALUES:
            finer = find_hardening(subscan)
            is_told = finer is not None and finer.stretch > 0 and finer.error < LARGEST_ERROR
            # The fit is rough, and too much of this does more harm than too little.
            square = fit.values["square"] / (1 + fit.values["stretch"])
            remedy = f"Give --beam-hardening 1,{square:.3g} and raise the last number until the cupping goes."
            remedy = "Give --beam-hardening auto." if is_told else remedy
        else:
            remedy = REMEDIES.get(fault.suspect.cause) or _remedy(scan, diagnosis, fault, by)
        if cause in findings and cause not in OF_THE_VALUES:
            text = f"{findings[cause].text} {text}"
        findings[cause] = Finding(cause=cause, text=text, remedy=remedy, ends_the_checks=cause not in OF_THE_VALUES)
    if diagnosis.is_reversed and scan.direction_is_known:
        remedy = "Give the other --direction, or angles of the other sign."
        text = "The views fit the other direction of rotation far better."
        return [Finding(cause="direction", text=text, remedy=remedy, ends_the_checks=True), *findings.values()]
    return list(findings.values())


def _is_another(rival: Suspect, suspect: Suspect) -> bool:
    """Whether it is no mere extension of the suspect."""
    is_of_its_kind = rival.cause == suspect.cause or {rival.cause, suspect.cause} == {*OF_THE_VALUES}
    return not is_of_its_kind and not {*rival.parameters} > {*suspect.parameters} > set()


def _sentence(suspect: Suspect, values: Values, scan: Scan) -> str:
    words = _words(suspect, values, scan)
    return f"{words[0].upper()}{words[1:]}."


def _words(suspect: Suspect, values: Values, scan: Scan) -> str:
    if suspect.cause in OF_THE_VALUES and "square" not in values:
        return "the beam hardens or is scattered"
    return TEXTS[suspect.cause].format_map({"jump-at": 0, "slip-at": 0, **values, **_figures(suspect, values, scan)})


def _figures(suspect: Suspect, values: Values, scan: Scan) -> dict[str, float | str]:
    geometry = scan.file_geometry
    angles = angles_of(geometry)
    own = only(values, suspect.parameters)
    with_the_end = len(angles) / (len(angles) - 1)
    half_fan = _half_fan_deg(scan)
    way = "up" if suspect.needs_rows else "across"
    return {
        "stated_span": np.ptp(angles) * with_the_end,
        "true_span": abs(np.ptp(angles) + own.get("span", 0)) * with_the_end,
        "opening": 2 * abs(half_fan + own.get("fan", 0)),
        "stated_rays": f"by {2 * half_fan:.0f}°" if geometry.is_cone else "parallel",
        "whole_roll": scan.roll.degrees + own.get("roll", 0),
        "moved": np.ptp(drift(len(angles), own, way)),
        "way": "along the axis" if suspect.needs_rows else "sideways",
        "angle_error": abs(angle_errors(angles, own)).max(),
        "lost": 1 - 1 / (1 + values.get("stretch", 0)),
        "by_view": values.get(f"{suspect.field} by view", 0),
    }


def _half_fan_deg(scan: Scan) -> float:
    """As the parameter `fan` counts it."""
    geometry = scan.file_geometry
    if not geometry.is_cone:
        return 0.0
    distance = np.linalg.norm(geometry.vectors()[:, :2], axis=1).mean()
    return float(np.degrees(geometry.detector_shape[1] * geometry.pixel_at_axis / 2 / distance))


def _remedy(scan: Scan, diagnosis: Diagnosis, fault: Explanation, by: dict[str, float]) -> str:
    if flags := _usual_flags(scan, by, is_shown=fault.is_shown):
        is_signed = flags.startswith("--angles") and scan.file_geometry.is_cone and scan.direction_is_known
        return f"Give {flags}{' --direction as-given' if is_signed else ''}."
    if not fault.is_shown and "span" in by:
        return "The views do not tell the span well, and another fault may mimic it. Check --angles."
    circle = scan.file_geometry.circular
    if not can_stay_circular(scan.file_geometry, by):  # so that no run need search for the axis
        by = by | {"center": diagnosis.fit.values.get("center", 0)}
    center = ""
    if circle and scan.center_is_given and by.get("center"):  # a --center would take the place of that change
        center = f" --center {np.mean(circle.center) + by['center']:.2f}"
        by = by | {"center": 0.0}
    flags = scan.flag_to_adjust(by) + center
    if not scan.direction_is_known:
        flags += f" --direction {'reversed' if diagnosis.is_reversed else 'as-given'}"
    others = "--refine, which fits that more finely"
    if fault.suspect.cause == "drift" and scan.file_geometry.circular:
        others = "--refine or --align, which fit that more finely"
    return f"Give {flags}, or {others}."


def _usual_flags(scan: Scan, by: Values, *, is_shown: bool) -> str | None:
    """The flags that users know, if they can say this one change."""
    if scan.circle and by.keys() == {"center"}:
        return f"--center {axis_column_of(scan.file_geometry) + by['center']:.2f}"
    if len(by) != 1 or scan.adjustment or (scan.geometry_is_given and "center" not in by):
        return None
    after = adjusted(scan.file_geometry, by).circular
    if after is None:
        return None
    if "center" in by:
        return f"--center {after.center:.2f}"
    if "center-row" in by:
        return f"--center-row {after.center_row:.1f}"
    if "fan" in by and after.is_cone:
        return f"--source-to-axis {after.source_to_axis:.4g} --source-to-detector {after.source_to_detector:.4g}"
    if "span" in by and scan.views is None:
        return _flags_of_the_angles(angles_of(scan.file_geometry), after.angles_deg, is_shown=is_shown)
    return None


def _flags_of_the_angles(stated: np.ndarray, true: np.ndarray, *, is_shown: bool) -> str | None:
    ratio = np.ptp(true) / np.ptp(stated)
    for unit, factor in {"rad": np.degrees(1), "deg": np.radians(1)}.items():
        if abs(ratio / factor - 1) < 2 * SAME_SPAN:
            return f"--angle-unit {unit}"
    steps = np.diff(stated)
    if np.ptp(steps) > 0.1 * abs(steps.mean()):  # a range would lose what the list says
        return None
    step = (true[-1] - true[0]) / len(steps)
    span = step * len(stated)
    start = round(float(stated[0]), 3)
    for turn in np.sign(step) * np.array([180, 360, 720]):
        if abs(span / turn - 1) < SAME_SPAN or abs(span - turn) < 2 * abs(step):
            has_its_end = abs(span - step - turn) < abs(span - turn)
            was_so = abs(np.ptp(stated) + abs(steps.mean()) * (not has_its_end) - abs(turn)) < 0.1 * abs(step)
            if not was_so and (abs(ratio - 1) > SAME_SPAN or abs(span - step * has_its_end - turn) < 0.4 * abs(step)):
                return f"--angles {start:g}:{start + turn:g}{' --endpoint' if has_its_end else ''}"
    return f"--angles {start:g}:{start + span:.4g}" if is_shown else None


def is_a_slight_lean(scan: Scan, fit: Fit) -> bool:
    """Whether turning the frames can undo it."""
    return scan.file_geometry.circular is not None and abs(scan.roll.degrees + fit.values["roll"]) <= LARGEST_ROLL


def on_sweeps(scan: Scan, sweeps: list[range]) -> Finding:
    return Finding(
        cause="repeated-sweeps",
        text=(
            f"The angles repeat in {len(sweeps)} sweeps, and the views differ between them, "
            "so the object changed or moved, and the volume mixes its states."
        ),
        remedy=(
            "Make a time step of each with --series auto, "
            f"or take one sweep, as with {' or '.join(scan.flag_for(sweep) for sweep in sweeps[:2])}."
        ),
        views=range(sweeps[1].start, sweeps[-1].stop),
        ends_the_checks=True,
    )


def on_strays(scan: Scan, views: list[int]) -> Finding:
    kept = range(scan.shape[0])[int(0 in views) : scan.shape[0] - (scan.shape[0] - 1 in views)]
    remedy = "Check that those frames are of this scan, and have the right angles."
    if len(kept) + len(views) == scan.shape[0]:
        remedy = f"Give {scan.flag_for(kept)}, and check that the other frames then have the right angles."
    text = f"Of the views that were tried, the others do not predict {named('view', views)}."
    return Finding(cause="stray-views", text=text, remedy=remedy, views=views)


def on_a_horizontal_axis() -> Finding:
    return Finding(
        cause="axis-lean",
        text="The axis runs across the images: the views fit that, and do not fit an upright one.",
        remedy="Give --tilt-axis horizontal, or vertical if the frames were turned already.",
        ends_the_checks=True,
    )


def on_the_order() -> Finding:
    return Finding(
        cause="angle-order",
        text="Views with neighbouring angles are not alike, as when the angles are in another order than the frames.",
        remedy="List the angles in the order of the frames, or sort the frames.",
        ends_the_checks=True,
    )


def on_the_unexplained(fit: Fit) -> Finding:
    return Finding(
        cause="unexplained",
        text=(
            f"No volume fits these views: a small solve leaves {np.sqrt(fit.unexplained):.0%} of what turns in them, "
            f"{np.sqrt(fit.over_the_noise):.0f} times the noise, and no fault that dtomo knows explains it."
        ),
        remedy="Look through the frames, and at the result with care.",
    )
