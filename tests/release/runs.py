"""The runs whose stores the releases left in the fixtures. Each takes its output, and options such as resume."""

import numpy as np

import dtomo
from tests.release import inputs
from tests.release.snapshots import FIRST, SECOND

# Shares of an array's largest value, which leave room for another processor's rounding.
DOUBLE = 1e-7
SINGLE = 1e-4
SAMPLED_DOUBLE = 1e-5  # a sampler's solves end at a tolerance, which another processor may meet a step later
SAMPLED_SINGLE = 2e-3
SEARCHED = 2e-3  # for what follows from an axis that was searched for
ALIGNED = 5e-3  # Fitted shifts follow the last bit of the line integrals. With an exact logarithm they give 2.6e-3.

# The second release's tv denoised a scan in steps that overshot, and could grow a checkerboard. Today's are shorter, so
# the iterates on the way to the same minimiser differ, by up to 0.6% here.
SHORTER_TV_STEPS = 1e-2


def volume_by_cgls(output, **options):
    return dtomo.reconstruct(
        inputs.array("small_counts"),
        output,
        angles=inputs.SMALL_ANGLES,
        flats=inputs.references(inputs.FLAT, inputs.SMALL_DETECTOR),
        darks=inputs.references(inputs.DARK, inputs.SMALL_DETECTOR),
        center=inputs.SMALL_CENTER,
        pixel_size=2.0,
        unit="um",
        stop=None,
        max_iterations=4,
        **options,
    )


def volume_by_sirt(output, **options):
    return dtomo.reconstruct(
        inputs.array("sinogram"),
        output,
        geometry=inputs.parallel_geometry(),
        method="sirt",
        bounds=(0, None),
        stop=None,
        max_iterations=6,
        **options,
    )


def volume_of_a_cone(output, **options):
    return dtomo.reconstruct(
        inputs.array("cone_projections"),
        output,
        geometry=inputs.cone_geometry(),
        stop=None,
        max_iterations=3,
        **options,
    )


def _wide_volume(counts, output, **options):
    """Its axis has to be searched for."""
    return dtomo.reconstruct(
        counts,
        output,
        angles=inputs.WIDE_ANGLES,
        flats=inputs.references(inputs.FLAT, inputs.WIDE_DETECTOR),
        darks=inputs.references(inputs.DARK, inputs.WIDE_DETECTOR),
        **options,
    )


def volume_with_corrections(output, **options):
    return _wide_volume(
        inputs.faulty_counts(),
        output,
        views="0:58",
        roll=0.5,
        beam_hardening=0.05,
        remove_outliers=True,
        remove_rings=True,
        stop=None,
        max_iterations=4,
        **options,
    )


def volume_by_fourier(output, **options):
    return volume_by_cgls(output, model="fourier", **options)


def volume_by_default(output, **options):
    return _wide_volume(inputs.array("wide_counts"), output, **options)


def volume_by_tv(output, **options):
    return _wide_volume(inputs.array("wide_counts"), output, method="tv", **options)


def scan_posterior(output, **options):
    return dtomo.sample_scan(
        inputs.array("sinogram"),
        output,
        geometry=inputs.parallel_geometry(),
        samples=4,
        noise_precision=1e3,
        prior_precision=1e4,
        tolerance=1e-5,
        **options,
    )


def nonnegative_posterior(output, **options):
    return scan_posterior(output, nonnegative=True, **options)


def posterior_with_draws(output, **options):
    return dtomo.sample(
        inputs.tall_matrix(),
        inputs.array("b"),
        output=output,
        samples=8,
        chains=2,
        warmup=1,
        keep_draws=True,
        tolerance=1e-9,
        **options,
    )


def posterior_in_batches(output, **options):
    return dtomo.sample(
        inputs.tall_matrix(),
        inputs.array("b"),
        output=output,
        samples=70,  # more than are drawn at once
        noise_precision=100.0,
        prior_precision=10.0,
        tolerance=1e-9,
        **options,
    )


def _solution(A, b, output, **options):
    return dtomo.solve(A, b, output=output, stop=None, max_iterations=4, **options)


def solution_by_default(output, **options):
    return dtomo.solve(inputs.array("tall"), inputs.array("b"), output=output, noise_norm=1.0, **options)


def solution_by_lbas(output, **options):
    constant = np.ones(inputs.IMAGE_SHAPE).ravel()
    return _solution(inputs.tall_matrix(), inputs.array("b"), output, method="lbas", augment=constant, **options)


def solution_by_tv(output, **options):
    return _solution(inputs.tall_matrix(), inputs.array("b"), output, method="tv", strength=0.05, **options)


def solution_of_columns(output, **options):
    b = inputs.array("b")
    return dtomo.solve(
        inputs.tall_matrix(),
        np.stack([b, b / 4], axis=1),
        output=output,
        noise_norm=[1.0, 1.0],
        **options,
    )


def solution_with_arrays(output, **options):
    return _solution(
        inputs.tall_matrix(),
        inputs.array("b"),
        output,
        method="sirt",
        x0=np.full(inputs.IMAGE_SHAPE, 0.25),
        bounds=(np.zeros(inputs.IMAGE_SHAPE), 0.75),
        weights=inputs.array("weights"),
        mask=inputs.array("mask"),
        truth=inputs.array("x"),
        **options,
    )


def solution_of_a_projector(output, **options):
    A = dtomo.projector(inputs.parallel_geometry())
    return _solution(A, inputs.array("sinogram"), output, **options)


def solution_of_vectors(output, **options):
    A = dtomo.projector(inputs.vector_geometry(), volume_shape=(4, 8, 8), voxel_size=0.75)
    return _solution(A, inputs.array("cone_projections"), output, method="sirt", **options)


def solution_of_rays(output, **options):
    return _solution(inputs.ray_matrix(), inputs.array("travel_times"), output, **options)


def solution_of_a_blur(output, **options):
    return _solution(inputs.blur(), inputs.array("x"), output, **options)


TOLERANCES = {
    volume_by_cgls: SINGLE,
    volume_by_sirt: SINGLE,
    volume_of_a_cone: SINGLE,
    volume_with_corrections: SEARCHED,
    volume_by_fourier: SINGLE,
    volume_by_default: SEARCHED,
    volume_by_tv: SHORTER_TV_STEPS,
    scan_posterior: SAMPLED_SINGLE,
    nonnegative_posterior: SAMPLED_SINGLE,
    posterior_with_draws: SAMPLED_DOUBLE,
    posterior_in_batches: SAMPLED_DOUBLE,
    solution_by_default: DOUBLE,
    solution_by_lbas: DOUBLE,
    solution_by_tv: DOUBLE,
    solution_of_columns: DOUBLE,
    solution_with_arrays: DOUBLE,
    solution_of_a_projector: SINGLE,
    solution_of_vectors: SINGLE,
    solution_of_rays: DOUBLE,
    solution_of_a_blur: DOUBLE,
}
FINISHED = {
    FIRST: [
        volume_by_cgls,
        volume_by_sirt,
        volume_of_a_cone,
        scan_posterior,
        nonnegative_posterior,
        posterior_with_draws,
        posterior_in_batches,
        solution_by_default,
        solution_by_lbas,
        solution_by_tv,
        solution_of_columns,
        solution_with_arrays,
        solution_of_a_projector,
        solution_of_vectors,
        solution_of_rays,
        solution_of_a_blur,
    ],
    SECOND: [
        volume_by_cgls,
        volume_with_corrections,
        volume_by_fourier,
        volume_by_default,
        volume_by_tv,
        scan_posterior,
        posterior_with_draws,
        solution_by_default,
        solution_of_columns,
    ],
}
# Each of these is also among its release's finished runs, which say how it should end.
INTERRUPTED_SOLVERS = {
    FIRST: [volume_by_cgls, volume_by_sirt, solution_by_lbas, solution_by_tv],
    SECOND: [volume_with_corrections, volume_by_fourier, volume_by_default, volume_by_tv],
}
INTERRUPTED_SAMPLERS = {
    FIRST: [posterior_with_draws, posterior_in_batches],
    SECOND: [posterior_with_draws],
}
# A new run gives a better volume of the wide scan than the stored one.
# The blank view of the last one no longer has a part in the search for stripes.
IMPROVED = [volume_by_default, volume_by_tv, volume_with_corrections]


def values_of(outcome):
    """What a result or a posterior says, without its times, paths and wording."""
    if hasattr(outcome, "mean"):
        return _posterior_values(outcome)
    return _result_values(outcome)


def _result_values(result):
    values = {
        "x": result.x,
        "x is lazy": not isinstance(result.x, np.ndarray),
        "method": result.method,
        "iterations": result.iterations,
        "stop_reason": result.stop_reason,
        "center": result.center,
        "noise_norm": result.noise_norm,
        "column_iterations": result.column_iterations,
        "column_stop_reasons": result.column_stop_reasons,
    }
    for name, entries in result.history.items():
        if name != "seconds":
            values[f"history {name}"] = entries
    return values


def _posterior_values(posterior):
    low, high = posterior.interval(0.9)
    values = {
        "mean": posterior.mean,
        "std": posterior.std,
        "map": posterior.map,
        "low": low,
        "high": high,
        "draws": posterior.draws,
        "samples": posterior.samples,
        "noise_precision": posterior.noise_precision,
        "prior_precision": posterior.prior_precision,
        "unconverged": posterior.unconverged,
        "weights": posterior.weights,
        "effective_samples": posterior.effective_samples,
    }
    for name, chain in posterior.chains.items():
        values[f"chains {name}"] = chain
        values[f"r_hat {name}"] = posterior.r_hat[name]
        values[f"ess {name}"] = posterior.ess[name]
    return values
