"""Total variation with the counts for weights, at the cost of rounds.

The weights need dozens of products, which a large scan cannot afford. So the weighted solve is made on a coarse copy.
Each starved ray then gives way to that volume's projection, as far as its counts fall short, and the rounds take the
data so mended. What only starved rays show, such as the metal's own shape, stays as coarse as the copy.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.blocks.executors import Executor, Immediate
from dtomo.driver.control import InnerControl
from dtomo.driver.setting_up import Execution, SolveInputs, with_tuning
from dtomo.estimation.checks.starvation import FAINTEST_SHADOW
from dtomo.estimation.grids import Layout
from dtomo.estimation.tuning.deciding import piloted
from dtomo.estimation.tuning.tv_trials import FEW_VIEWS
from dtomo.geometry import Geometry
from dtomo.geometry.coverage import has_a_wedge, share_of_enough_views
from dtomo.operators.projector import Projector
from dtomo.options.solve_options import SolveOptions
from dtomo.pipeline.coarse_shadow import CoarseScan, Shadow, coarsened, coarseness
from dtomo.pipeline.preparation import Prepared, suited_to
from dtomo.pipeline.solving.linear_system import solve_system
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.total_variation.rounds import option_against_rounds

FEWEST_COLUMNS = 768  # a narrower scan can afford the weights themselves
TRUSTED_DEPTH = 1.5  # a line integral, beyond the usual one. Such a ray has about twice the usual noise.

# In coarse pixels, tuned on two steel screws in plastic. With less blur, the coarse voxels' edges draw a moiré, and
# with more the metal swells. The blur must have died away within the reach, or the change of trust draws streaks.
BLUR = 1.0
REACH = 3


def runs_in_rounds(unweighted: SolveOptions, geometry: Geometry) -> bool:
    """Whether total variation with these options, and with the counts for weights, takes this way."""
    circle = geometry.circular
    if circle is None or option_against_rounds(unweighted):
        return False
    if unweighted["rounds"] is not None or unweighted["strength"] is not None:
        return bool(unweighted["rounds"])
    return circle.shape[2] >= FEWEST_COLUMNS and share_of_enough_views(circle) >= FEW_VIEWS and not has_a_wedge(circle)


def with_starved_rays_filled(prepared: Prepared, scratch: str, executor: Executor) -> Prepared:
    geometry = prepared.geometry
    factor = coarseness(geometry)
    binning = min(factor, geometry.shape[1]), factor
    small = coarsened(geometry, binning)
    whole = prepared.layout.solved
    nz, ny, nx = (ceil(side / factor) for side in whole.shape)
    voxel_z, voxel_y, voxel_x = (factor * size for size in whole.voxel)
    if not geometry.is_cone or small.shape[1] == 1:
        nz = small.shape[1]
    if small.circular and small.is_cone and nz == 1:  # a single row makes a slice only as a level fan
        small, whole = small.circular.replace(center_row=0), replace(whole, z_middle=0.0)
    grid = replace(whole, shape=(nz, ny, nx), voxel=(voxel_z, voxel_y, voxel_x))
    solve = partial(_weighted_solve, prepared.layout.margins)
    shadow = CoarseScan(prepared.sinogram, binning, small, grid).shadow_of(solve, scratch, "weighted", executor)

    some_views = np.stack(
        [shadow.coarse[view : view + 1, :, :] for view in range(0, small.views, ceil(small.views / 8))]
    )
    through_the_object = some_views[some_views > FAINTEST_SHADOW]
    usual = float(np.median(through_the_object)) if through_the_object.size else 0.0
    return replace(prepared, sinogram=_Filled(prepared.sinogram, shadow, usual + TRUSTED_DEPTH))


def _weighted_solve(margins: tuple[int, int], A: Projector, values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    here = Immediate()
    weighted = SolveInputs(options=checked_for_method({"method": "tv", "weights": "counts"}), weights=("counts",))
    inputs = suited_to(Prepared(A.geometry, Layout(A.grid, margins), values, {}), weighted)
    inputs = with_tuning(inputs, piloted(inputs, values, A, here, may_confine=True), A)
    x, _ = solve_system(Execution(A, here, here.evaluate, None, InnerControl(lambda: None)), values, inputs)
    return gaussian_filter(here.to_numpy(x), BLUR, mode="nearest")


@dataclass(frozen=True)
class _Filled:
    data: ArraySource
    shadow: Shadow
    trusted_depth: float

    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        from scipy.ndimage import maximum_filter

        measured = self.data[region]
        coarse, rows, columns = self.shadow.around(region, margin=REACH)
        if coarse.max() <= self.trusted_depth:
            return measured
        deepest = maximum_filter(coarse, (1, 2 * REACH + 1, 2 * REACH + 1), mode="nearest")
        trust = self.shadow.enlarged(np.exp(np.minimum(0, self.trusted_depth - deepest)), rows, columns)
        predicted = self.shadow.enlarged(coarse, rows, columns)
        return predicted + trust * (measured - predicted)
