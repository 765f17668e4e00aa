"""The flags that commands share. Each is a keyword of the Python interface, with dashes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Optional

import typer

from dtomo.errors import DtomoError


@dataclass(frozen=True)
class Flag:
    """`parse` turns its text into the keyword's value. A `switch` has a --no- form too."""

    kind: type
    help: str
    metavar: str | None = None
    parse: Callable[[str], Any] | None = None
    switch: bool = False


def number_or_word(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def pair(text: str) -> tuple[float | None, ...]:
    low, high = (
        float(end) if end.strip().lower() not in ("", "none") else None for end in text.replace(",", ":").split(":")
    )
    return low, high


def sizes(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.lower().replace("x", ",").replace("×", ",").split(",")))


def numbers(text: str) -> Any:
    values = [float(value) for value in text.split(",")]
    return values[0] if len(values) == 1 else values


def array_or(*words: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        from dtomo.api.array_files import read_array

        return text if text in words else read_array(text)

    return parse


SCAN = {
    "angles": Flag(str, "A file of angles, or a range such as 0:180.", "FILE|START:STOP"),
    "endpoint": Flag(bool, "The last image is at STOP."),
    "angle_unit": Flag(str, "By default from the file, or else from the span.", "deg|rad"),
    "angle_rows": Flag(str, "Use only these of the listed angles.", "A:B"),
    "angle_column": Flag(int, "The column of the angle file, from 0."),
    "flats": Flag(str, "A file, a folder or a pattern.", "F"),
    "darks": Flag(str, "A file, a folder or a pattern.", "F"),
    "signal": Flag(str, "What the values are.", "counts|transmission|line-integrals"),
    **{
        f"{name}_path": Flag(str, f"The dataset of the {name.replace('_', ' ')} in HDF5 or Zarr.", "PATH")
        for name in ("data", "flats", "darks", "angles", "image_key")
    },
    "tilt_axis": Flag(str, "How the axis runs in the images.", "vertical|horizontal"),
    "pixel_size": Flag(float, "Of the detector, in the unit of the distances."),
    "unit": Flag(str, "Of the pixel size.", "A|nm|um|mm|cm|m"),
    "source_to_axis": Flag(float, "For a cone or fan beam."),
    "source_to_detector": Flag(float, "For a cone or fan beam."),
    "center_row": Flag(float, "The row that a cone's central ray meets."),
    "direction": Flag(str, "Of the rotation. For a cone both are tried by default.", "as-given|reversed"),
    "rows": Flag(str, "Use only these detector rows.", "A:B"),
    "columns": Flag(str, "Use only these detector columns.", "A:B"),
    "bin": Flag(int, "Average N×N pixels.", "N"),
    "remove_outliers": Flag(bool, "Replace zingers and hot pixels."),
    "remove_rings": Flag(bool, "Remove stripes from the sinograms."),
    "paganin": Flag(float, "Retrieve the phase, for this δ/β.", "RATIO"),
    "energy": Flag(float, "In keV, for --paganin."),
    "propagation_distance": Flag(float, "In meters, for --paganin."),
    "align": Flag(bool, "Align a tilt series by cross-correlation."),
}
CENTER = {
    "center": Flag(
        str,
        "The axis's column in the file, from 0. Found by default.",
        "C",
        lambda text: text if text == "auto" else numbers(text),
    )
}
VOLUME = CENTER | {
    "volume_shape": Flag(str, "By default what the detector sees.", "Z,Y,X", sizes),
    "voxel_size": Flag(str, "By default the pixel, scaled to the axis.", "SIZE", numbers),
    "matrix": Flag(str, "One slice's stored matrix, in place of the projector.", "A.zarr"),
    "pad": Flag(bool, "Solve an object wider than the view on a larger grid. On by default.", switch=True),
    "block_slices": Flag(int, "Slices in a block. Planned by default."),
}
COMMON = {
    "max_iterations": Flag(int, "At most this many.", "N"),
    "seed": Flag(int, "Of all random choices. Default 0."),
    "boundary": Flag(str, "Of the gradient or Laplacian.", "dirichlet|periodic|neumann"),
    "streaming": Flag(bool, "Keep the state in scratch and not in memory. Planned by default.", switch=True),
}
SOLVE = {
    "method": Flag(str, "cgls (default), sirt, block-kaczmarz, fbp, tv, lsqr, kaczmarz, and more.", "M"),
    "stop": Flag(str, "auto (default), discrepancy, weighted-discrepancy, monotone, ncp or none.", "S"),
    **COMMON,
    "noise_norm": Flag(float, "The norm of the noise. Estimated by default."),
    "tau": Flag(float, "Stop at this multiple of the noise. Default 1.02."),
    "relaxation": Flag(str, "A number, auto (default), line, psi1, psi2, psi1mod or psi2mod.", "R", number_or_word),
    "spectral_radius": Flag(float, "Spares its estimate."),
    "bounds": Flag(str, "Such as 0: for non-negative values.", "LOW:HIGH", pair),
    "x0": Flag(str, "Start from fbp, a file or an earlier output.", "fbp|FILE", array_or("fbp")),
    "subsets": Flag(int, "For block-kaczmarz and carp. Default 10."),
    "order": Flag(str, "Of Kaczmarz's rows.", "cyclic|symmetric|random"),
    "approximation": Flag(str, "Take every nonzero as one.", "unit|path-length"),
    "augment": Flag(str, "Extra vectors, one a column.", "FILE", array_or()),
    "preconditioner": Flag(str, "For cg: jacobi, or a matrix for the inverse.", "jacobi|FILE"),
    "tikhonov": Flag(str, "α, or how to choose it.", "ALPHA|discrepancy|gcv", number_or_word),
    "regularizer": Flag(str, "Tikhonov's L.", "identity|gradient|laplacian"),
    "strength": Flag(float, "Of tv. Chosen from the noise by default."),
    "weights": Flag(str, "For each ray, or from the photon counts.", "counts|FILE", array_or("counts")),
    "mask": Flag(str, "Rays with a zero here are left out.", "FILE", array_or()),
    "filter": Flag(str, "For fbp: ramp (default), shepp-logan, cosine, hamming or hann.", "F"),
}
SAMPLE = {
    "samples": Flag(int, "Default 64.", "N"),
    "noise_precision": Flag(float, "One over the noise's variance. Estimated by default."),
    "prior_precision": Flag(float, "Of the differences between neighbours. Estimated by default."),
    "hierarchical": Flag(bool, "Sample the precisions too, by Gibbs. Far slower."),
    "chains": Flag(int, "With --hierarchical. Default 4."),
    "warmup": Flag(int, "Sweeps of each chain that are dropped."),
    "nonnegative": Flag(bool, "Keep the samples at or above zero."),
    "tolerance": Flag(float, "Of each solve. Default 1e-3."),
    **COMMON,
}
MATRIX = {
    "block_rows": Flag(int, "Rows in a block."),
    "rays_per_view": Flag(int, "Lets the noise be read, and subsets be made of views."),
    "image_shape": Flag(str, "Of the solution.", "Y,X", sizes),
}
OUTPUT = {
    "overwrite": Flag(bool, "Replace an earlier output."),
    "resume": Flag(bool, "Go on with an interrupted run."),
    "min_workers": Flag(int, "With --scheduler: wait for this many workers before planning.", "N"),
    "scratch": Flag(str, "A folder or URL that all workers see. By default beside the output.", "DIR"),
}
REMOTE = {
    "scheduler": Flag(str, "A running cluster's address, or its scheduler file.", "ADDRESS"),
    "tls": Flag(str, "The folder of certificates. By default $DTOMO_TLS.", "DIR"),
}
LOCAL = {
    "workers": Flag(int, "Worker processes. By default one, with a thread for each core.", "N"),
    "threads": Flag(int, "Threads of each worker. One if --workers is given.", "N"),
    "memory_limit": Flag(str, "Of each worker, such as 4GiB.", "SIZE"),
}
RUN = OUTPUT | REMOTE | LOCAL | {"dry_run": Flag(bool, "Print the plan, and do nothing.")}
JSON = {"json": Flag(bool, "Print one JSON object on standard output.")}


def with_flags(*groups: dict[str, Flag]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Adds flags to a command, which gets those that were given as keywords."""
    flags = {name: flag for group in groups for name, flag in group.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def call(**values: Any) -> None:
            given = {name: value for name, value in values.items() if name not in flags or value is not None}
            command(**{name: _parsed(name, flags.get(name), value) for name, value in given.items()})

        own = [
            p
            for p in inspect.signature(command).parameters.values()
            if p.kind is not p.VAR_KEYWORD and p.name not in flags
        ]
        added = [_parameter(name, flag) for name, flag in flags.items()]
        call.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
        call.__name__, call.__doc__ = command.__name__, command.__doc__
        return call

    return decorate


def _dashed(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parameter(name: str, flag: Flag) -> inspect.Parameter:
    spelling = _dashed(name) + (f"/--no-{_dashed(name)[2:]}" if flag.switch else "")
    option = typer.Option(spelling, help=flag.help, metavar=flag.metavar, show_default=False)
    kind: Any = Optional[flag.kind]  # noqa: UP045
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option])


def _parsed(name: str, flag: Flag | None, value: Any) -> Any:
    try:
        return flag.parse(value) if flag and flag.parse else value
    except ValueError:
        raise DtomoError(f"{_dashed(name)} takes {flag.metavar if flag else ''}, not {value!r}.") from None
