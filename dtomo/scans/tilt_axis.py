"""Which way the tilt axis of an electron tilt series runs in its frames."""

import numpy as np

from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan

SAMPLED_FRAMES = 9
SHORTEST_SIDE = 8  # narrower frames are a few sinograms, whose axis is vertical
SLIGHT_ROLL = 20  # degrees, up to which an axis can be told to be vertical or horizontal

# Changes of a profile, as shares of its own variation.
CLEAR_CHANGE = 0.05
SLIGHT_CHANGE = 0.005
NO_CHANGE = 1e-6


def turn_upright(raw: RawScan, tilt_axis: str | None, angles_deg: np.ndarray | None) -> None:
    """Make the axis vertical. `angles_deg` is None for a given geometry, which takes the frames as stored.

    Where no file says which way a horizontal axis points, each frame's rows and columns are swapped.
    """
    if raw.tilt_axis_deg is not None and angles_deg is not None and _turn_as_stated(raw, tilt_axis, angles_deg):
        return
    is_horizontal: bool | None
    if tilt_axis is not None:
        is_horizontal = tilt_axis == "horizontal"
    elif raw.is_tilt_series and angles_deg is not None:
        is_horizontal = axis_is_horizontal(raw.frames, angles_deg)
        raw.notices.append(_notice_on(is_horizontal))
    elif angles_deg is not None and raw.axes_are_stated and (raw.labels_swap_the_sides or _is_a_strip(raw.frames)):
        is_horizontal = _turns_down_the_frames(raw.frames, angles_deg)
        if is_horizontal:  # x and y are only names, and do not say where the axis lies
            raw.notices.append(_notice_on(is_horizontal))
    else:
        return
    if is_horizontal:
        _transpose(raw)


def _is_a_strip(frames: Frames) -> bool:
    _, rows, columns = frames.shape
    return columns < SHORTEST_SIDE <= rows


def _turns_down_the_frames(frames: Frames, angles_deg: np.ndarray) -> bool:
    """Whether the object moves from row to row, more than from column to column."""
    if min(frames.shape[1:]) >= SHORTEST_SIDE:
        return bool(axis_is_horizontal(frames, angles_deg))
    if not _is_a_strip(frames):
        return False
    # Each profile's own shape and each view's level are taken off, and what is left moves.
    down, across = (np.var(each - each.mean(axis=0), axis=1).mean() for each in _profiles(frames, angles_deg))
    return bool(down > across)


def _turn_as_stated(raw: RawScan, tilt_axis: str | None, angles_deg: np.ndarray) -> bool:
    """Turn the frames by quarter turns, which unlike a transposition keep the handedness. The rest is the roll."""
    assert raw.tilt_axis_deg is not None
    quarters = round(raw.tilt_axis_deg / 90)
    rest = raw.tilt_axis_deg - 90 * quarters
    is_horizontal = quarters % 2 == 1
    if tilt_axis is not None and (tilt_axis == "horizontal") != is_horizontal:
        raw.notices.append(f"--tilt-axis {tilt_axis} takes the place of the stated angle of the axis.")
        return False
    if (
        tilt_axis is None
        and abs(rest) < SLIGHT_ROLL
        and _clearly_horizontal(raw.frames, angles_deg) == (not is_horizontal)
    ):
        other = "vertical" if is_horizontal else "horizontal"
        raw.warn(f"The frames change as if the tilt axis were {other}. If they were turned, say --tilt-axis {other}.")

    for _ in range(quarters % 4):
        _transpose(raw)
        raw.change_images(Frames.upside_down)
    raw.roll_deg = -rest or None
    if quarters % 4 or rest:
        raw.notices.append(f"The frames are turned by {-raw.tilt_axis_deg:g}°, which keeps the handedness.")
    return True


def _transpose(raw: RawScan) -> None:
    raw.change_images(Frames.transposed)
    if raw.shifts is not None:
        raw.shifts = raw.shifts[:, ::-1]
    if raw.pixel_height is not None:
        raw.pixel_size, raw.pixel_height = raw.pixel_height, raw.pixel_size
    raw.center = raw.center_row = raw.roll_deg = None  # they were stated for a vertical axis
    raw.other_signs = {}


def _clearly_horizontal(frames: Frames, angles_deg: np.ndarray) -> bool | None:
    """None unless one profile changes far more than the other."""
    if min(frames.shape[1:]) < SHORTEST_SIDE:
        return None
    change_down, change_across = map(_change, _profiles(frames, angles_deg))
    if max(change_down, change_across) < max(CLEAR_CHANGE, 5 * min(change_down, change_across)):
        return None
    return change_across < change_down


def _notice_on(is_horizontal: bool | None) -> str:
    taken = "horizontal" if is_horizontal else "vertical"
    other = "vertical" if is_horizontal else "horizontal"
    reason = "although the frames do not tell" if is_horizontal is None else "from how the frames change"
    return f"The tilt axis is taken as {taken}, {reason}. If not, say --tilt-axis {other}."


def axis_is_horizontal(frames: Frames, angles_deg: np.ndarray) -> bool | None:
    """Turning keeps the mass of each slice, so the profile along the axis only shifts, and the one across changes.

    None if the frames do not tell.
    """
    if min(frames.shape[1:]) < SHORTEST_SIDE:
        return False
    profiles_down, profiles_across = _profiles(frames, angles_deg)
    change_down = _change(profiles_down)
    change_across = _change(profiles_across)
    larger_change = max(change_down, change_across)
    one_changes_more = larger_change > 2 * min(change_down, change_across)
    if one_changes_more and larger_change > CLEAR_CHANGE:
        return change_across < change_down

    # Little changes, so the object may look alike from all sides. Then it is symmetric across the axis, as a needle is.
    lopsided_down = _lopsidedness(profiles_down)
    lopsided_across = _lopsidedness(profiles_across)
    if lopsided_across > max(2 * lopsided_down + SLIGHT_CHANGE, 5 * change_across):
        return True
    if lopsided_down > max(2 * lopsided_across + SLIGHT_CHANGE, 5 * change_down):
        return False
    if one_changes_more and larger_change > NO_CHANGE:
        return change_across < change_down
    return None


def _profiles(frames: Frames, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For some views in the order of their angles: the mean of each row, and the mean of each column."""
    views = len(angles_deg)
    ranks = np.linspace(0, views - 1, min(SAMPLED_FRAMES, views)).astype(int)
    down = []
    across = []
    for view in np.argsort(angles_deg)[ranks]:
        frame = np.nan_to_num(frames.read([view])[0])
        frame -= np.median(frame)
        down.append(frame.mean(axis=1, dtype=np.float64))
        across.append(frame.mean(axis=0, dtype=np.float64))
    return np.array(down), np.array(across)


def _lopsidedness(profiles: np.ndarray) -> float:
    """How much the middle profile differs from its own mirror image."""
    middle = profiles[len(profiles) // 2]
    return _change(np.array([middle[::-1], middle]))


def _change(profiles: np.ndarray) -> float:
    """How much profiles differ from the middle one at their best shift, as a share of its own variation."""
    from scipy.ndimage import gaussian_filter1d

    length = profiles.shape[1]
    smooth = gaussian_filter1d(profiles, length / 64, axis=1, mode="nearest")
    middle = smooth[len(smooth) // 2]
    shifts = range(-(length // 4), length // 4 + 1)
    misfits = []
    for profile in smooth:
        misfits.append(min(_misfit(profile, middle, shift) for shift in shifts))
    return float(np.mean(misfits))


def _misfit(profile: np.ndarray, other: np.ndarray, shift: int) -> float:
    """The misfit of two profiles where they overlap at `shift`, without what a further half pixel explains."""
    length = len(profile)
    first = profile[max(0, shift) : length + min(0, shift)]
    second = other[max(0, -shift) : length - max(0, shift)]
    difference = first - second
    slope = np.gradient(first + second) / 2
    # Flat profiles have no slope and no variation to divide by.
    steepness = slope @ slope or 1
    variation = np.var(first) + np.var(second) or 1
    fraction = np.clip(difference @ slope / steepness, -0.5, 0.5)
    return float(np.var(difference - fraction * slope) / variation)
