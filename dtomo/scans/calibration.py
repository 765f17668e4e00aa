"""How a scan's values become line integrals: with flats and darks, or with levels that are read from the frames."""

from dataclasses import dataclass, field
from itertools import groupby

from dtomo.errors import DtomoError
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.corrections.flat_field import FlatSeries
from dtomo.scans.frames import Frames, count_of
from dtomo.scans.raw import RawScan
from dtomo.scans.signal import Guess, Levels, background, guess_signal, open_beam, sample_of, zero_counts


@dataclass(frozen=True)
class Calibration:
    """The fields of `Scan` that bear these names."""

    signal: str
    flats: list[FlatSeries] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    open_beam: float = 1.0
    offset: float = 0.0
    is_prepared: bool = False


def calibration_of(raw: RawScan, options: ScanOptions, *, is_array: bool) -> Calibration:
    signal = options["signal"] or raw.signal
    references_are_given = options["flats"] is not None or options["darks"] is not None
    if signal in ("transmission", "line-integrals") and references_are_given:
        raise DtomoError(f"Flats and darks correct counts, and the signal is {signal}.")

    if raw.flats and signal in (None, "counts"):
        return _with_flats(raw)
    if signal == "transmission":
        return Calibration(signal)
    # An array of floats was prepared by its owner, so nothing is guessed or taken off.
    is_prepared = is_array and not raw.darks and raw.frames.dtype.kind == "f"
    if is_prepared and signal in (None, "line-integrals"):
        return Calibration("line-integrals", is_prepared=True)
    if signal == "counts" and raw.open_beam:
        return Calibration(signal, darks=raw.darks, open_beam=raw.open_beam)
    return _from_levels(raw, signal, signal_is_given=options["signal"] is not None)


def _with_flats(raw: RawScan) -> Calibration:
    flats: list[FlatSeries] = []
    for place, taken_together in groupby(raw.flats, lambda placed: placed.place):
        flats.append((place, [placed.frames for placed in taken_together]))
    flat_count = count_of(raw.references("flats"))
    dark_count = count_of(raw.darks)
    raw.notes.append(f"Values: counts, corrected with {flat_count} flats and {dark_count} darks.")
    return Calibration("counts", flats=flats, darks=raw.darks)


def _from_levels(raw: RawScan, signal: str | None, *, signal_is_given: bool) -> Calibration:
    """Without flats, some frames are read to see what the detector shows where there is no object."""
    sample = sample_of(raw.frames)
    levels = Levels.of(sample)
    if signal is None:
        guess = Guess("counts", "there are darks")
        if not raw.darks:
            guess = guess_signal(sample, levels, raw.name)
        signal = guess.signal
        raw.notes.append(
            f"Values: no flats, so taken as {signal.replace('-', ' ')}, since {guess.reason}. If not, say --signal."
        )

    if signal == "counts":
        beam = open_beam(levels)
        raw.notes.append(f"The open beam is taken as {beam:.5g}.")
        return Calibration(signal, darks=raw.darks, open_beam=beam, offset=zero_counts(levels, raw.frames.dtype))

    offset = 0.0
    # Values that the user calls line integrals are taken as they are, except those of an electron microscope.
    if signal == "line-integrals" and (raw.is_tilt_series or not signal_is_given):
        offset = background(levels, raw.frames.dtype)
    if offset:
        raw.notes.append(f"The background, {offset:.5g}, is taken off.")
    return Calibration(signal, offset=offset, is_prepared=signal_is_given)
