"""Fitting what a user gave to an operator: A itself, b, and the options that are arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from dtomo.api.requests.staging import Staging
from dtomo.array_checks import real_array
from dtomo.array_types import ArrayInput, ArraySource
from dtomo.blocks import Space
from dtomo.blocks.cluster import current_executor
from dtomo.driver.loading import Bound, Weights
from dtomo.driver.setting_up import FilteredStart, SolveInputs
from dtomo.errors import DtomoError, one_of
from dtomo.operators import Operator
from dtomo.operators.filtering import require_circular
from dtomo.operators.matrix import Matrix
from dtomo.operators.matrix_sources import OperatorLike, make_operator
from dtomo.operators.products import systems_in, working_dtype
from dtomo.operators.projector import Projector
from dtomo.options.solve_options import SolveOptions, has_own_regularizer
from dtomo.pipeline.fingerprints import digest_of, files_digest
from dtomo.solvers.compatibility import model_for
from dtomo.solvers.registry import method_named
from dtomo.solvers.total_variation.rounds import option_against_rounds

Staged = TypeVar("Staged")
# The arrays travel apart from the options, once they are fitted and staged.
WITHOUT_ARRAYS: SolveOptions = {
    "x0": None,
    "truth": None,
    "bounds": None,
    "mask": None,
    "weights": None,
    "augment": None,
    "preconditioner": None,
}


def as_operator(A: OperatorLike) -> Operator:
    return make_operator(A, current_executor)


def fitted_system(A: OperatorLike, b: ArrayInput) -> tuple[Operator, ArraySource]:
    """The operator for the type of `b` and for its columns, and `b` as an array."""
    operator = as_operator(A)
    data = real_array("b", b)
    systems = systems_in("b", tuple(data.shape), operator.range, operator.data_shape)
    return operator.for_systems(systems, working_dtype(operator.dtype, data.dtype)), data


def like_b(name: str, values: ArrayInput, A: Operator) -> ArraySource:
    return _conformed(name, values, A.range, A.data_shape)


def like_x(name: str, values: ArrayInput, A: Operator) -> ArraySource:
    return _conformed(name, values, A.domain, A.image_shape)


def _conformed(name: str, values: ArrayInput, space: Space, other_shape: tuple[int, ...]) -> ArraySource:
    """An array in the shape of `space`, with or without its systems."""
    array = real_array(name, values)
    systems = systems_in(name, tuple(array.shape), space, other_shape)
    if systems not in (None, space.systems):
        raise DtomoError(f"{name} has {systems} columns, but b has {space.systems or 'one'}.")
    shape = space.shape if systems is None else space.array_shape
    if tuple(array.shape) == shape:
        return array
    if hasattr(array, "reshape"):
        return array.reshape(shape)
    import dask.array as da  # which reshapes a stored array without loading it

    return da.from_array(array, chunks=getattr(array, "chunks", None) or "auto", name=False).reshape(shape)


def fixes_the_grid(options: SolveOptions) -> bool:
    """Whether an option is an array of the volume's shape, or a matrix with a column for each voxel."""
    if has_own_regularizer(options):
        return True
    values = [options["x0"], options["truth"], options["augment"]]
    if options["bounds"] is not None:
        values += options["bounds"]
    return any(np.ndim(cast(np.ndarray, value)) for value in values)


def fitted_inputs(options: SolveOptions, A: Operator, preconditioner: Operator | None = None) -> SolveInputs:
    method_named(options["method"]).check_operator(A)
    if isinstance(A, Projector):
        model_for(options, A.model)
    noise_norm = options["noise_norm"]
    if isinstance(noise_norm, np.ndarray) and len(noise_norm) != A.domain.systems:
        if A.domain.systems is None:
            raise DtomoError("noise_norm must be one number, since b is a single vector.")
        raise DtomoError(f"noise_norm has {len(noise_norm)} values, but b has {A.domain.systems} columns.")

    is_plain = option_against_rounds(options) is None
    inputs = SolveInputs(options=options | WITHOUT_ARRAYS, preconditioner=preconditioner, may_start_from_fbp=is_plain)
    if has_own_regularizer(options):
        L = _regularizer(options["regularizer"], A)
        inputs = replace(inputs, options=inputs.options | {"regularizer": None}, regularizer=L)
    if options["x0"] is not None:
        inputs = replace(inputs, x0=_start(options["x0"], options["filter"], A))
    if options["truth"] is not None:
        inputs = replace(inputs, truth=like_x("truth", options["truth"], A))
    if options["bounds"] is not None:
        low, high = (_bound(bound, A) for bound in options["bounds"])
        inputs = replace(inputs, bounds=(low, high))
    if options["mask"] is not None:
        inputs = replace(inputs, mask=_for_each_ray("mask", options["mask"], A))
    if options["weights"] is not None:
        inputs = replace(inputs, weights=(_weights(options["weights"], A),))
    if options["augment"] is not None:
        vectors = tuple(like_x("Each vector of augment", column, A) for column in _columns(options["augment"], A))
        inputs = replace(inputs, augment=vectors)
    return inputs


def staged_inputs(inputs: SolveInputs, staging: Staging) -> SolveInputs:
    def staged(value: Staged) -> Staged:
        if hasattr(value, "shape"):
            return cast(Staged, staging.array(cast(ArraySource, value)))
        return value

    return replace(
        inputs,
        x0=staged(inputs.x0),
        truth=staged(inputs.truth),
        bounds=inputs.bounds and (staged(inputs.bounds[0]), staged(inputs.bounds[1])),
        mask=staged(inputs.mask),
        weights=tuple(staged(weights) for weights in inputs.weights),
        augment=tuple(staged(vector) for vector in inputs.augment),
        preconditioner=inputs.preconditioner and staging.operator(inputs.preconditioner),
        regularizer=inputs.regularizer and staging.operator(inputs.regularizer),
    )


def stores_behind(*operators: Operator | None) -> tuple[str, ...]:
    return tuple(A.location for A in operators if isinstance(A, Matrix) and A.location)


def recorded_regularizer(inputs: SolveInputs) -> dict[str, str]:
    """What stands for the user's own L among a run's choices."""
    L = inputs.regularizer
    if L is None:
        return {}
    return {"regularizer": f"matrix {L.shape} {digest_of([L, files_digest(list(stores_behind(L)))])}"}


def _regularizer(given: OperatorLike | None, A: Operator) -> Operator:
    assert given is not None
    try:
        L = as_operator(given)
    except DtomoError as error:
        raise DtomoError(f"regularizer is neither identity, gradient, laplacian nor a usable matrix. {error}") from None
    if L.shape[1] != A.shape[1]:
        raise DtomoError(
            f"regularizer has the shape {L.shape}, and needs a column for each of the {A.shape[1]} unknowns, "
            f"which have the shape {A.image_shape}."
        )
    return L


def _start(x0: ArrayInput, window: str | None, A: Operator) -> ArraySource | FilteredStart | float:
    if isinstance(x0, str):
        require_circular(A)
        return FilteredStart(window or "hann")
    array = real_array("x0", x0)
    if array.shape:
        return like_x("x0", array, A)
    value = float(array[()])
    if not np.isfinite(value):
        raise DtomoError(f"x0 must be finite, not {value}.")
    return value


def _bound(bound: ArrayInput | None, A: Operator) -> Bound:
    if bound is None or isinstance(bound, float):
        return bound
    return like_x("Each bound", bound, A)


def _weights(weights: ArrayInput, A: Operator) -> Weights:
    if isinstance(weights, str):
        return one_of("weights", weights, ("counts",))
    return _for_each_ray("weights", weights, A)


def _for_each_ray(name: str, values: ArrayInput, A: Operator) -> ArraySource:
    """One number serves all rays, and for a projector one frame serves all views."""
    array = real_array(name, values)
    may_repeat = A.range.lane_axis or not array.shape
    if isinstance(array, np.ndarray) and may_repeat and _broadcasts(array.shape, A.range.shape):
        array = np.broadcast_to(array, A.range.shape)
    return like_b(name, array, A)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(own in (1, wanted) for own, wanted in pairs)


def _columns(W: ArrayInput | OperatorLike, A: Operator) -> Sequence[np.ndarray]:
    """W has one vector in each column, or is a list of vectors."""
    if isinstance(W, list | tuple) and all(np.size(item) == A.domain.size for item in W):
        columns = [np.asarray(item) for item in W]
    else:
        dense = W.toarray() if hasattr(W, "toarray") else W
        array = np.asarray(real_array("augment", dense))
        if array.size and systems_in("augment", array.shape, A.domain, A.image_shape) is None:
            array = array[..., None]
        columns = list(np.moveaxis(array, -1, 0))
    if not all(np.isfinite(column).all() for column in columns):
        raise DtomoError("augment holds values that are not finite.")
    return columns
