"""What a run tells its listeners after each iteration: a user's callback, the progress bar and the notebook's card."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import nan

import numpy as np

from dtomo.errors import DtomoError

Look = Callable[[], np.ndarray | None]  # fetches the middle slice of the iterate
_LOOK = "_look"  # no field, so that an event stays a few numbers that can be stored and compared


@dataclass(frozen=True)
class Event:
    """An iteration has ended. This is what a `callback` gets.

    For a sampler an iteration is one round of samples. With several right-hand sides the norms are their means.

    Attributes
    ----------
    iteration : int
        Its number, from 1. A resumed run counts on from its checkpoint.
    max_iterations : int or None
        The limit that was asked for, or the number of a sampler's rounds.
    seconds : float
        How long it took.
    residual_norm : float
        ‖b − A x‖. For a sampler it is NaN.
    noise_norm : float or None
        The norm of the noise, if it is known.
    relaxation : float or None
        The step length, for a method that has one.
    samples : int or None
        How many samples there are so far, for a sampler.

    Examples
    --------
    >>> import dtomo
    >>> def enough(event: dtomo.Event) -> bool:
    ...     return event.iteration == 3
    >>> problem = dtomo.problems.shaw()
    >>> result = dtomo.solve(problem.A, problem.b, callback=enough)
    >>> result.iterations, result.stop_reason
    (3, 'stopped')
    """

    iteration: int
    max_iterations: int | None
    seconds: float
    residual_norm: float = nan
    noise_norm: float | None = None
    relaxation: float | None = None
    samples: int | None = None

    def middle_slice(self) -> np.ndarray | None:
        """The middle slice of the current iterate, at full resolution. Ask for it inside the callback.

        Returns
        -------
        numpy.ndarray or None
            A copy of (y, x), or all of an iterate with fewer axes. Several right-hand sides give the first one's.
            It is None for a sampler and for a run that goes slab by slab, which have no such iterate.

        Examples
        --------
        >>> import dtomo
        >>> problem = dtomo.problems.shaw(32)
        >>> seen = []
        >>> result = dtomo.solve(problem.A, problem.b, callback=lambda event: seen.append(event.middle_slice()))
        >>> bool((seen[-1] == result.x).all())
        True
        """
        look: Look | None = vars(self).get(_LOOK)
        if look is None:
            raise DtomoError("The run has gone on since this event. Ask for its middle_slice inside the callback.")
        return look()


Callback = Callable[[Event], object]  # it may return anything, and True stops the run


def asks_to_stop(callback: Callback, event: Event, look: Look) -> bool:
    """Whether the callback returns True. Nothing else counts, so one that ends in `file.write(...)` stops nothing."""
    current = replace(event)
    vars(current)[_LOOK] = look
    try:
        answer = callback(current)
    finally:
        del vars(current)[_LOOK]
    return answer is True or answer is np.True_
