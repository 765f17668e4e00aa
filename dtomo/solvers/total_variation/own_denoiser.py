"""A user's denoiser D in the place of total variation, which makes the rounds a plug-and-play method:

    x ← D(x + FBP(b − A x))

D gets whole slices, with as many of their neighbours as it reaches. So the cut into slabs changes no value.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtomo.blocks import Space, Vector, progress
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import array_in, home_of, recut
from dtomo.errors import DtomoError
from dtomo.operators.confined import FieldOfView
from dtomo.options.denoisers import SlabFunction


@dataclass(frozen=True)
class OwnDenoiser:
    function: SlabFunction
    reach: int  # slices
    bounds: tuple[float, float]
    field: FieldOfView | None  # outside which the result is zero

    def __call__(self, x: Vector | None, correction: Vector, strength: float) -> Vector:
        """The `strength` is the function's own business."""
        rough = correction if x is None else x + correction
        space = rough.space
        slabs = self._slabs_of(space)
        blocks = []
        for slices, *plane in slabs.regions:
            home = home_of(space, (slices, *plane))
            wide = slice(max(0, slices.start - self.reach), min(space.shape[0], slices.stop + self.reach))
            own = slice(slices.start - wide.start, slices.stop - wide.start)
            denoised = lazy(self._denoised, array_in(rough, (wide, *plane), home), own, home=home, name="denoise")
            blocks.append(lazy(slabs.to_block, denoised, home=home))
            progress.reach_if_computed(blocks[-1], len(blocks) / len(slabs.regions))
        result = recut(Vector(slabs, blocks), space)
        return self.field.only(result) if self.field else result

    def _slabs_of(self, space: Space) -> Space:
        """The volume's own slabs, joined until at most half of the work is spent on their neighbours' slices."""
        nz, ny, nx = space.shape
        edges = [0]
        for edge in space.edges[0][1:]:
            if edge - edges[-1] >= 2 * self.reach or edge == nz:
                edges.append(edge)
        return replace(space, edges=(tuple(edges), (0, ny), (0, nx)))

    def _denoised(self, slab: np.ndarray, own: slice) -> np.ndarray:
        with np.errstate(divide="warn", over="warn", invalid="warn"):  # as the function's author expects
            returned = self.function(np.array(slab, order="C"))  # a copy, which it may overwrite
        result = np.asarray(returned)
        if result.shape != slab.shape or result.dtype.kind not in "fiu":
            what = f"{result.dtype} of shape {result.shape}" if result.ndim else repr(returned)
            raise DtomoError(f"The denoiser must return real numbers in the slab's shape, {slab.shape}, not {what}.")
        if not np.isfinite(result[own]).all():
            raise DtomoError("The denoiser returned NaN or infinity. A slab may be all zero, where there is only air.")
        return result[own].astype(np.float32).clip(*self.bounds)
