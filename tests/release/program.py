"""A program written against the releases, which uses each public function and each method.

It comes in cases. Each runs in an empty working directory, and returns its values by name. A release pins the
cases that there were when it was recorded, so a recorded case must not change.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import h5py
import mrcfile
import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import tifffile

import dtomo
from dtomo import analysis, plot, problems
from tests.release import inputs, runs
from tests.release.runs import ALIGNED, DOUBLE, SAMPLED_DOUBLE, SEARCHED, SINGLE, values_of


class Case(NamedTuple):
    compute: Callable[[], dict]
    tolerance: float
    needs: str | None = None  # an optional package


CASES = {}


def case(tolerance, needs=None):
    def register(compute):
        CASES[compute.__name__] = Case(compute, tolerance, needs)
        return compute

    return register


def variants(tolerance, table):
    """One case for each item of `table`, whose value holds the function's keywords."""

    def register(compute):
        for name, keywords in table.items():
            CASES[f"{compute.__name__}-{name}"] = Case(partial(compute, **keywords), tolerance)
        return compute

    return register


def methods(*names):
    return {name: {"method": name} for name in names}


# Solving

SIMULTANEOUS = methods("sirt", "sart", "landweber", "cimmino", "cav", "drop", "steepest", "steepest-descent")
ROW_ACTION = methods("block-kaczmarz", "os-sart", "kaczmarz", "art")
KRYLOV = methods("cgls", "lsqr", "lbas", "hybrid-lsqr")
RAMP = np.arange(36.0)
TUNED = {
    "carp": {"method": "carp", "subsets": 2},
    "hybrid-lbas": {"method": "hybrid-lbas", "augment": RAMP, "tikhonov": 0.5},
    "tv": {"method": "tv", "strength": 0.1},
    "tv-steered": {"method": "tv", "noise_norm": 1.0},
    "relaxed": {"method": "landweber", "relaxation": 0.01},
    "known-radius": {"method": "cimmino", "spectral_radius": 0.5},
    "line": {"method": "sirt", "relaxation": "line"},
    "psi1": {"method": "sirt", "relaxation": "psi1"},
    "psi2": {"method": "sirt", "relaxation": "psi2"},
    "psi1mod": {"method": "sirt", "relaxation": "psi1mod"},
    "psi2mod": {"method": "sirt", "relaxation": "psi2mod"},
    "subsets": {"method": "block-kaczmarz", "subsets": 4, "bounds": (0.2, 0.8)},
    "symmetric": {"method": "kaczmarz", "order": "symmetric"},
    "random": {"method": "kaczmarz", "order": "random", "seed": 3},
    "unit": {"method": "kaczmarz", "approximation": "unit"},
    "path-length": {"method": "sirt", "approximation": "path-length"},
    "tikhonov": {"tikhonov": 0.5},
    "gradient": {"tikhonov": 0.5, "regularizer": "gradient", "boundary": "neumann"},
    "laplacian": {"method": "lsqr", "tikhonov": 0.5, "regularizer": "laplacian", "boundary": "periodic"},
    "own-regularizer": {"tikhonov": 0.5, "regularizer": np.diff(np.eye(36), axis=0)},
    "counts": {"weights": "counts"},
    "streaming": {"streaming": True},
}


@variants(DOUBLE, SIMULTANEOUS | ROW_ACTION | KRYLOV | TUNED)
def solve(**options):
    return values_of(dtomo.solve(inputs.tall_matrix(), inputs.array("b"), stop=None, max_iterations=4, **options))


SQUARE = {
    **methods("cg", "mr2", "gmres", "rrgmres"),
    "r3gmres": {"method": "r3gmres", "augment": RAMP},
    "jacobi": {"method": "cg", "preconditioner": "jacobi"},
}


@variants(DOUBLE, SQUARE)
def solve_square(**options):
    tall = inputs.array("tall")
    A = tall.T @ tall + np.eye(tall.shape[1])
    b = tall.T @ inputs.array("b")
    return values_of(dtomo.solve(A, b, stop=None, max_iterations=4, **options))


STOPS = {
    "auto": {"method": "sirt", "noise_norm": 1.5},
    "estimated-noise": {},
    "discrepancy": {"stop": "discrepancy", "noise_norm": 0.7, "tau": 1.3},
    "weighted-discrepancy": {"method": "cimmino", "stop": "weighted-discrepancy", "noise_norm": 1.5},
    "monotone": {"method": "landweber", "stop": "monotone", "noise_norm": 1.5},
    "ncp": {"stop": "ncp"},
    "hybrid": {"method": "hybrid-lsqr", "tikhonov": "discrepancy", "noise_norm": 1.5},
}


@variants(SAMPLED_DOUBLE, STOPS)
def stop(**options):
    return values_of(dtomo.solve(inputs.tall_matrix(), inputs.array("b"), **options))


@case(DOUBLE)
def solve_linear_operator():
    A = scipy.sparse.linalg.aslinearoperator(inputs.array("tall"))
    return values_of(dtomo.solve(A, inputs.array("b"), stop=None, max_iterations=4))


@case(DOUBLE)
def solve_with_a_callback():
    events = []

    def stop_at_the_third(event):
        events.append(event)
        return event.iteration == 3

    A = inputs.tall_matrix()
    result = dtomo.solve(A, inputs.array("b"), method="sirt", stop=None, max_iterations=9, callback=stop_at_the_third)
    values = values_of(result)
    for name in ("iteration", "max_iterations", "residual_norm", "relaxation"):
        values[f"events {name}"] = [getattr(event, name) for event in events]
    return values


# Scans

SCAN_METHODS = {
    "fbp": {"method": "fbp", "filter": "hann"},
    "block-kaczmarz": {"method": "block-kaczmarz", "max_iterations": 2},
    "tv": {"method": "tv", "strength": 0.01, "max_iterations": 3},
    "from-fbp": {"x0": "fbp", "max_iterations": 2},
    "own-grid": {"volume_shape": (2, 10, 12), "voxel_size": 1.0, "pad": False, "max_iterations": 3},
    "fourier": {"model": "fourier", "max_iterations": 3},
}


@variants(SINGLE, SCAN_METHODS)
def reconstruct(**options):
    sinogram = inputs.array("sinogram")
    return values_of(dtomo.reconstruct(sinogram, geometry=inputs.parallel_geometry(), stop=None, **options))


@case(SINGLE)
def minimiser_of_tv():
    """Without the history, since another processor may converge a step later."""
    values = reconstruct(method="tv", strength=0.01, max_iterations=300)
    return {"x": values["x"], "stop_reason": values["stop_reason"]}


@case(SEARCHED)
def reconstruct_a_file_without_options():
    return values_of(dtomo.reconstruct(inputs.write_scan("scan.h5")))


CORRECTED_VOLUMES = {
    "reversed": {"direction": "reversed"},
    "roll": {"roll": 2.0},
    "mended": {},
    "unmended": {"mend": False},
}


@variants(ALIGNED, {"aligned": {"align": True}})
@variants(SEARCHED, CORRECTED_VOLUMES)
def reconstruct_a_faulty_file(**options):
    result = dtomo.reconstruct(inputs.write_scan("scan.h5", inputs.faulty_counts()), method="fbp", **options)
    values = values_of(result)
    values["direction"] = result.record["direction"]
    for finding in result.record["findings"]:
        values[f"mended {finding['cause']}"] = finding["mended"]
    return values


@variants(SEARCHED, {"methods": {}, "center": {"vary": "center"}})
def preview(**options):
    seen = dtomo.preview(inputs.write_scan("scan.h5"), "seen.png", **options)
    return {
        "x": np.stack(list(seen.images.values())),
        "labels": list(seen.images),
        "row": seen.row,
        "center": seen.center,
        "picture": Path(seen.picture).name,
    }


CORRECTIONS = {
    "plain": {},
    "window": {"rows": "0:2", "columns": "4:36", "bin": 2},
    "cleaned": {"remove_outliers": True, "remove_rings": True},
    "paganin": {"paganin": 100, "energy": 20, "propagation_distance": 0.01, "pixel_size": 2, "unit": "um"},
    "views": {"views": "5:50"},
    "hardened": {"beam_hardening": 0.1},
    "polynomial": {"beam_hardening": (0.9, 0.1, 0.02)},
}


@variants(SINGLE, CORRECTIONS)
def open_scan(**options):
    scan = dtomo.open_scan(inputs.write_scan("scan.h5"), **options)
    return {
        "shape": scan.shape,
        "signal": scan.signal,
        "unit": scan.unit,
        "center": scan.geometry.center,
        "pixel_size": scan.geometry.pixel_size,
        "some views": scan.sinogram[::20],
    }


@case(SINGLE)
def open_a_stack_of_sinograms():
    stack = inputs.array("sinogram").transpose(1, 0, 2)
    scan = dtomo.open_scan(stack, angles=inputs.SMALL_ANGLES, axes="row,view,column")
    return {"shape": scan.shape, "some views": scan.sinogram[::6]}


@case(SINGLE)
def export_a_region():
    dtomo.export(runs.volume_by_cgls("volume.zarr"), "box.tif", region="0:2,4:12,:")
    return {"tiff": tifffile.imread("box.tif")}


@case(SINGLE)
def export():
    result = runs.volume_by_cgls("volume.zarr")
    scaled = dtomo.export(result, "scaled.tif", dtype="uint16", window=(-0.1, 0.1))
    dtomo.export("volume.zarr", "volume.mrc")
    dtomo.export("volume.zarr", "volume.data", format="hdf5", overwrite=True)
    with mrcfile.open("volume.mrc") as mrc, h5py.File("volume.data") as hdf5:
        return {
            "name": Path(scaled["output"]).name,
            "scale": scaled["scale"],
            "offset": scaled["offset"],
            "tiff": tifffile.imread("scaled.tif").astype(np.float32),
            "mrc": np.array(mrc.data),
            "mrc voxel": float(mrc.voxel_size.x),
            "hdf5": hdf5["volume"][:],
            "hdf5 voxel": hdf5["volume"].attrs["voxel_size"],
        }


# Geometries and operators


@case(DOUBLE)
def geometries():
    angles = [0, 50, 130]
    shifts = [0, 0.5, -1]
    parallel = dtomo.ParallelBeam(angles, (2, 8), center=3.25, pixel_size=2, shifts=shifts)
    cone = dtomo.ConeBeam(angles, (4, 8), source_to_axis=30, source_to_detector=50, center_row=1, shifts=shifts)
    return {
        "parallel": parallel.vectors(),
        "cone": cone.vectors(),
        "default center": cone.center,
    }


def _products(A, x):
    y = A @ x
    return {
        "shape": A.shape,
        "dtype": np.dtype(A.dtype).name,
        "forward": y,
        "back": A.T @ y,
    }


@case(SINGLE)
def projector():
    A = dtomo.projector(inputs.parallel_geometry(), volume_shape=(2, 6, 6), block_slices=1)
    volume = np.stack([inputs.array("x"), inputs.array("x").T]).astype(np.float32)
    lazy = A @ da.from_array(volume)
    values = _products(A, volume)
    values["dask"] = lazy
    values["dask stays lazy"] = isinstance(lazy, da.Array)
    values["scipy"] = A.to_scipy() @ volume.ravel()
    return values


@case(DOUBLE)
def ray_matrix():
    return _products(inputs.ray_matrix(), inputs.array("x"))


@case(DOUBLE)
def blur():
    return _products(inputs.blur(), inputs.array("x"))


@case(DOUBLE)
def matrix_sources():
    tall = scipy.sparse.csr_array(inputs.array("tall"))
    scipy.io.savemat("both.mat", {"K": tall, "other": tall.T})
    scipy.io.mmwrite("tall.mtx", tall)
    operators = {
        "blocks": dtomo.matrix(tall, block_rows=20, block_columns=10),
        "function": dtomo.matrix(lambda start, stop: tall[start:stop], shape=tall.shape, block_rows=20),
        "mat": dtomo.matrix("both.mat", variable="K"),
        "mtx": dtomo.matrix("tall.mtx"),
        "saved": dtomo.save_matrix(tall, "tall.zarr", overwrite=True),
    }
    return {name: A @ RAMP for name, A in operators.items()}


@case(DOUBLE)
def plan():
    found = dtomo.solve(inputs.tall_matrix(), inputs.array("b"), dry_run=True).as_dict()
    return {name: found[name] for name in ("shape", "unknowns", "streaming")}


# Sampling

SAMPLERS = {
    "estimated": {"hierarchical": False},
    "neumann": {"noise_precision": 100.0, "prior_precision": 10.0, "boundary": "neumann", "seed": 5},
    "nonnegative": {"noise_precision": 100.0, "prior_precision": 10.0, "nonnegative": True},
}


@variants(SAMPLED_DOUBLE, SAMPLERS)
def sample(**options):
    return values_of(dtomo.sample(inputs.array("tall"), inputs.array("b"), samples=4, tolerance=1e-9, **options))


@case(SINGLE)
def sample_counts():
    posterior = dtomo.sample(
        inputs.tall_matrix(),
        np.round(10 * inputs.array("b")),
        likelihood="poisson",
        background=1.0,
        prior_precision=1.0,
        samples=4,
        tolerance=1e-7,
    )
    return values_of(posterior)


@case(SINGLE)
def sample_a_function():
    problem = problems.exponential()
    return values_of(dtomo.sample(problem.model, problem.b, samples=8, **problem.options))


def _gibbs_posterior():
    return dtomo.sample(inputs.blur(), inputs.array("x"), samples=8, chains=2, warmup=0, tolerance=1e-9)


@case(SAMPLED_DOUBLE, needs="arviz")
def to_arviz():
    chains = _gibbs_posterior().to_arviz().posterior
    return {name: chains[name].values for name in ("noise_precision", "prior_precision")}


# dtomo.problems

FEW_ANGLES = [0, 35, 80]
LINEAR_PROBLEMS = {
    "parallel_beam": {"make": lambda: problems.parallel_beam(8, FEW_ANGLES, 10)},
    "fan_beam": {"make": lambda: problems.fan_beam(8, FEW_ANGLES, 10, distance=3)},
    "seismic": {"make": lambda: problems.seismic(8, 3, 6)},
    "pet": {"make": lambda: problems.pet(8, counts=1e3)},
    "shaw": {"make": lambda: problems.shaw(8)},
    "phillips": {"make": lambda: problems.phillips(8)},
    "gravity": {"make": lambda: problems.gravity(8, step=True)},
    "deriv2": {"make": lambda: problems.deriv2(8)},
    "boundary": {"make": lambda: problems.boundary(8)},
    "spectrum": {"make": lambda: problems.spectrum(10, 6)},
    "deblurring": {"make": lambda: problems.deblurring(8, sigma=1.0)},
    "with_noise": {"make": lambda: problems.Problem(np.eye(4), np.ones(4), np.ones(4)).with_noise(0.1, 2)},
}


@variants(DOUBLE, LINEAR_PROBLEMS)
def problem(make):
    made = make()
    A, b, x = made
    return {
        "A": A @ np.arange(float(A.shape[1])),
        "b": b,
        "x": x,
        "noise_norm": made.noise_norm,
        "augment": made.augment,
        "background": made.background,
    }


def _nonlinear_values(made):
    return {
        "b": made.b,
        "x": made.x,
        "model": made.model(made.x + 0.1),
        "jacobian": made.options["jacobian"](made.x + 0.1),
        "noise_precision": made.options["noise_precision"],
    }


@case(DOUBLE)
def banana():
    return _nonlinear_values(problems.banana(a=1.5))


@case(DOUBLE)
def exponential():
    return _nonlinear_values(problems.exponential(seed=1))


@case(DOUBLE, needs="skfem")
def impedance():
    return _nonlinear_values(problems.impedance(3))


@case(SINGLE)
def images():
    return {
        "shepp_logan": problems.shepp_logan(12, supersampling=2),
        "shepp_logan in 3D": problems.shepp_logan((4, 8, 8)),
        "shepp_logan_projections": problems.shepp_logan_projections(dtomo.ParallelBeam(FEW_ANGLES, (2, 12))),
        "binary_image": problems.binary_image(12, seed=1),
        "smooth_image": problems.smooth_image(8),
        "gaussian_psf": problems.gaussian_psf(1.0),
    }


# dtomo.analysis and dtomo.plot


@case(DOUBLE)
def singular_values():
    A = inputs.tall_matrix()
    b = inputs.array("b")
    values, coefficients = analysis.picard(A, b)
    basis = analysis.dct_basis(A.shape[1], 4)
    return {
        "values": values,
        "coefficients": np.abs(coefficients),  # a singular vector's sign is arbitrary
        "tsvd": analysis.tsvd(A, b, 10),
        "filter_factors": analysis.filter_factors(A, b, inputs.array("x")),
        "dct_basis": basis,
        "solve_in_basis": analysis.solve_in_basis(A, b, basis),
    }


@case(DOUBLE)
def iterates():
    A = inputs.tall_matrix()
    b = inputs.array("b")
    return {
        "cgls": analysis.iterates(A, b, 3),
        "sirt": analysis.iterates(A, b, 3, method="sirt", relaxation="psi2", bounds=(0.2, None)),
        "kaczmarz": analysis.iterates(A, b, 3, method="kaczmarz", order="random", seed=2),
        "block-kaczmarz": analysis.iterates(A, b, 3, method="block-kaczmarz", relaxation=0.5, subsets=4),
        **analysis.error_split(inputs.array("tall"), b, inputs.array("x"), 3, method="cimmino"),
    }


@case(DOUBLE)
def rows_and_bases():
    A = inputs.array("tall")
    b = inputs.array("b")
    return {
        "row_iterates": analysis.row_iterates(A[:8], b[:8], 2, relaxation=0.5),
        "krylov_basis": analysis.krylov_basis(A, b, 3),
    }


@case(DOUBLE)
def training():
    A = inputs.array("tall")
    x = inputs.array("x")
    return {
        "relaxation": analysis.train_relaxation(A, inputs.array("b"), x, iterations=5),
        "tau": analysis.train_tau(A, x, 3.0, iterations=10, draws=2),
        "monotone tau": analysis.train_tau(A, x, 3.0, method="cav", stop="monotone", iterations=10, draws=2, seed=1),
    }


def _first_curve(figure):
    return figure.axes[0].lines[0].get_ydata()


@case(SAMPLED_DOUBLE)
def curves():
    A = inputs.tall_matrix()
    b = inputs.array("b")
    result = dtomo.solve(A, b, truth=inputs.array("x"), stop=None, max_iterations=4)
    values, coefficients = analysis.picard(A, b)
    return {
        "convergence": _first_curve(plot.convergence([result])),
        "semi_convergence": _first_curve(plot.semi_convergence({"cgls": result})),
        "picard": _first_curve(plot.picard(values, coefficients)),
        "filter_factors": _first_curve(plot.filter_factors(values, values / (1 + values))),
        "ncp": _first_curve(plot.ncp(b)),
        "chains": _first_curve(plot.chains(_gibbs_posterior())),
    }


@case(DOUBLE)
def pictures():
    figures = {
        "slices": plot.slices(problems.shepp_logan((4, 8, 8)), title="A head"),
        "blocks": plot.blocks(inputs.tall_matrix()),
        "uncertainty": plot.uncertainty(_gibbs_posterior(), truth=inputs.array("x"), title="A blur"),
    }
    return {f"{name} is a figure": hasattr(figure, "savefig") for name, figure in figures.items()}


@case(DOUBLE, needs="ipywidgets")
def viewer():
    slider = plot.viewer(problems.shepp_logan((4, 8, 8)), side=32).children[0]
    return {"slice": slider.value, "last slice": slider.max}
