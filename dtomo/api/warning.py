"""How a warning reaches a program."""

import inspect
import logging
import warnings

logger = logging.getLogger("dtomo")


def warn(text: str) -> None:
    """A Python warning that points at the user's own line, and a record for a program that has set up logging."""
    if logger.hasHandlers():
        logger.warning(text)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dtomo."):
        frame = frame.f_back
        level += 1
    warnings.warn(text, stacklevel=level)
