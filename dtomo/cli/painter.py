"""A second process that draws the picture of a short run. Loading Matplotlib would else be a quarter of that run.

Nothing heavy is imported here.
"""

import gc
import multiprocessing
import signal
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection


class Painter:
    """It is forked, and so must be made before this process has any threads."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("fork")
        self._line, far_end = context.Pipe()
        context.Process(target=_serve, args=(far_end, self._line), daemon=True).start()
        far_end.close()

    def drawn(self, draw: Callable[[str], bytes], arrays: str) -> bytes:
        """`draw(arrays)`. If that fails over there, it is tried here, where its error can be told."""
        with suppress(EOFError, OSError), self._line:
            self._line.send((draw, arrays))
            return self._line.recv_bytes()
        return draw(arrays)


def _serve(line: Connection, callers_end: Connection) -> None:
    callers_end.close()  # so that the line ends with the caller
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()  # it ends after one picture
    with suppress(Exception):
        _warm_up()
        draw, arrays = line.recv()
        line.send_bytes(draw(arrays))


def _warm_up() -> None:
    """The first figure loads the fonts and the codecs."""
    import numpy as np

    import dtomo.pipeline.output.writing  # noqa: F401
    from dtomo.plot.reports import reconstruction_report
    from dtomo.plot.style import png_of

    png_of(reconstruction_report(np.eye(2), "", {"history": {"residual_norm": [2.0, 1.0]}, "noise_norm": 1.0}))
