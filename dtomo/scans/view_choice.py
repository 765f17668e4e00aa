"""A scan of some of another's views."""

from dataclasses import replace

from dtomo.geometry import CircularGeometry, Geometry, VectorGeometry
from dtomo.scans.scan import Scan


def with_views(scan: Scan, views: range) -> Scan:
    """The flats stay where they were taken among the views, also those outside the part that is kept."""
    kept = slice(views.start, views.stop, views.step)
    alignment = scan.alignment
    if alignment is not None:
        alignment = replace(alignment, shifts=alignment.shifts[kept])
    return replace(
        scan,
        views=views,
        frames=scan.frames.take(kept),
        file_geometry=_geometry_of(scan.file_geometry, kept),
        flats=[((place - views.start) / views.step, series) for place, series in scan.flats],
        alignment=alignment,
        stated_beam=[replace(reading, ratios=reading.ratios[kept]) for reading in scan.stated_beam],
    )


def _geometry_of(geometry: Geometry, views: slice) -> Geometry:
    if isinstance(geometry, CircularGeometry):
        return geometry.take_views(views)
    return VectorGeometry(geometry.vectors()[views], geometry.detector_shape, beam=geometry.beam)
