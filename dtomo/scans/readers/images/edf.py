"""The ESRF's data format, which fabio reads."""

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.scans.readers.extras import needing_extra
from dtomo.store.ranged_files import open_to_read_through


def recognises(head: bytes) -> bool:
    return head.lstrip().startswith(b"{") and b"Dim_1" in head


def decoded(location: str) -> np.ndarray:
    with needing_extra("edf", location):
        from fabio.edfimage import EdfImage
        from fabio.fabioutils import BytesIO

    with open_to_read_through(location) as file:
        content = file.read()
    try:
        stored = EdfImage().read(BytesIO(content, location, "rb"))
        frames = list(stored.frames())
        check_size((len(frames), *frames[0].shape[-2:]), location)
        if stored.incomplete_file:  # fabio would fill it up with zeros
            raise DtomoError(f"{location} is cut short.")
        images = np.stack([frame.data for frame in frames])
    except DtomoError:
        raise
    except Exception as error:  # fabio has many ways of failing on a damaged header
        raise DtomoError(f"Cannot read {location}: {error}") from error
    return images[0] if len(images) == 1 else images
