"""Libraries that only some formats need."""

from collections.abc import Iterator
from contextlib import contextmanager

from dtomo.errors import DtomoError


@contextmanager
def needing_extra(extra: str, location: str) -> Iterator[None]:
    """Around an import: if it fails, the error names the extra to install."""
    try:
        yield
    except ImportError as error:
        raise DtomoError(
            f"Reading {location} needs {error.name}, on the workers too. Install it with: pip install 'dtomo[{extra}]'"
        ) from error
