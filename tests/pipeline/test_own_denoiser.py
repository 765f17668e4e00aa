import traceback

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

import dtomo
from tests.pipeline.test_slabs import BALLS, KIB, room_for
from tests.support import ball_projections, noisy, relative

PARALLEL = dtomo.ParallelBeam(np.arange(60) * 3.0, (48, 40), center=19.5)
CONE = dtomo.ConeBeam(
    np.arange(90) * 4.0, (48, 40), source_to_axis=200, source_to_detector=400, pixel_size=2, center=19.5
)
INNER = np.s_[8:-8, 10:30, 10:30]  # far from the rim of the field of view, outside which the rounds keep zeros


def scan_of(geometry):
    exact = ball_projections(BALLS, geometry.vectors(), geometry.detector_shape, geometry.is_cone)
    return {"scan": noisy(exact, 0.05), "geometry": geometry}


def smoothed(slab):
    return uniform_filter(slab, 5, mode="nearest")


@pytest.mark.parametrize("geometry", [PARALLEL, CONE], ids=["parallel", "cone"])
def test_one_round_is_the_denoiser_on_the_whole_fbp(geometry):
    shapes = []

    def denoiser(slab):
        shapes.append(slab.shape)
        return smoothed(slab)

    fbp = np.asarray(dtomo.reconstruct(**scan_of(geometry), method="fbp").x)
    result = dtomo.reconstruct(**scan_of(geometry), method="tv", denoiser=denoiser, denoiser_reach=2, block_slices=16)
    assert relative(np.asarray(result.x)[INNER], smoothed(fbp).clip(0)[INNER]) < 1e-4
    assert len(shapes) > 1
    assert max(shapes)[0] <= 16 + 2 * 2
    assert "strength" not in result.record


@pytest.mark.slow
@pytest.mark.parametrize("geometry", [PARALLEL, CONE], ids=["parallel", "cone"])
def test_further_rounds_fit_the_data_better_wherever_they_run(geometry, client, tmp_path):
    options = scan_of(geometry) | {
        "method": "tv",
        "denoiser": lambda slab: uniform_filter(slab, 3),
        "denoiser_reach": 1,
    }
    whole = dtomo.reconstruct(**options, rounds=3)
    assert np.all(np.diff(whole.history["residual_norm"]) < 0)
    with room_for(6000 * KIB if geometry.is_cone else 2500 * KIB):
        apart = dtomo.reconstruct(**options, output=tmp_path / "apart.zarr", rounds=3)
    assert apart.record["plan"]["way"] == "slab by slab"
    assert relative(apart.x, whole.x) < (2e-3 if geometry.is_cone else 1e-5)  # a cone's iterate is stored in float16
    assert relative(dtomo.reconstruct(**options, rounds=3, client=client).x, whole.x) < 1e-5


@pytest.mark.parametrize("where", ["here", pytest.param("on workers", marks=pytest.mark.slow)])
def test_an_error_in_it_comes_back_with_its_traceback(where, request):
    def my_network(slab):
        raise FileNotFoundError("no weights")

    cluster = {"client": request.getfixturevalue("client")} if where == "on workers" else {}
    with pytest.raises(FileNotFoundError, match="no weights") as raised:
        dtomo.reconstruct(**scan_of(PARALLEL), **cluster, method="tv", denoiser=my_network, denoiser_reach=0)
    assert "in my_network" in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"denoiser": "bm3d"}, "must be a function"),
        ({"denoiser_reach": None}, "go together"),
        ({"method": "cgls"}, "cannot honour denoiser. These can: tv"),
        ({"strength": 1.0}, "no strength"),
        ({"denoiser": lambda slab: None}, "slab's shape.*not None"),
        ({"denoiser": lambda slab: slab * np.nan}, "NaN"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.reconstruct(**scan_of(PARALLEL), **{"method": "tv", "denoiser": smoothed, "denoiser_reach": 2} | options)


def test_neither_resuming_nor_a_recipe_goes_on_with_another_denoiser(tmp_path):
    def scaling_by(factor):
        return lambda slab: factor * slab

    scan = scan_of(PARALLEL)
    options = {"output": tmp_path / "balls.zarr", "method": "tv", "denoiser_reach": 0}
    dtomo.reconstruct(**scan, **options, denoiser=scaling_by(1.0))
    dtomo.reconstruct(**scan, **options, denoiser=scaling_by(1.0), resume=True)
    with pytest.raises(dtomo.DtomoError, match="denoiser was"):
        dtomo.reconstruct(**scan, **options, denoiser=scaling_by(0.5), resume=True)
    with pytest.warns(UserWarning, match="made with denoiser from Python"):
        dtomo.reconstruct(**scan, recipe=tmp_path / "balls.zarr")
