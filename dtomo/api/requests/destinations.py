"""Where a job writes. An output is checked here, so that a mistake shows before anything starts."""

from collections.abc import Mapping, Sequence
from posixpath import basename

from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.options.option import checked
from dtomo.options.output_options import OutputOptions
from dtomo.pipeline.fingerprints import digest_of
from dtomo.pipeline.workspace import Destination
from dtomo.store import files, outputs
from dtomo.store.records import Choices

OTHER_FORMATS = ".npy", ".npz", ".mat", ".mtx", ".csv", ".txt", ".tif", ".tiff", ".mrc", ".h5", ".hdf5", ".nxs", ".png"


def store_at(
    output: Location,
    given: Mapping[str, object],
    *,
    scratch: str | None,
    sources: Sequence[str],
    choices: Choices,
    dry_run: bool,
) -> Destination:
    """`sources` are the files that the job reads. `scratch` is the folder that the user gave for it, if any."""
    options = checked(OutputOptions, given)
    if options["overwrite"] and options["resume"]:
        raise DtomoError("Give overwrite or resume, not both.")
    output = files.absolute(output)
    if output.lower().endswith(OTHER_FORMATS) and not files.exists(output):
        raise DtomoError(
            f"The output is a Zarr store, so name it like out.zarr and not {output}. "
            "dtomo export makes other formats of it."
        )
    if any(f"{source}/".startswith(f"{output}/") for source in sources):
        raise DtomoError(f"{output} is an input of this run, and cannot be its output too.")
    if not dry_run:
        outputs.check(output, **options)

    own_scratch = files.with_ending(output, ".scratch")
    if scratch is not None:  # outputs of one name in several folders may share it
        own_scratch = files.with_ending(f"{scratch}/{basename(output)}", f"-{digest_of(output)[:8]}.scratch")
    return Destination(output=output, scratch=own_scratch, choices=choices, **options)
