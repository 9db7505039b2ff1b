"""Image restoration: a data term, a sparsifying transform, and bounds."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from .._checks import broadcasts, require_broadcast
from ..functions import L1, Box, Function, GroupL2, SquaredError
from ..functions.parameters import Parameter, nonnegative
from ..linalg.batch import Space
from ..operators import Gradient, Identity, Wavelet
from ..operators import complex as complex_pairs
from ..operators.base import Builtin, Map
from ..operators.custom import as_operator, domain_shape, prepare
from ..solvers.result import Result
from .common import Job, Options, entry_point, warn_if_unconverged, working_data

Bounds = Sequence[Parameter | None] | None


def per_pixel(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """A tensor with as many dimensions as the image; ``(B,)`` is one value for each sample."""
    if not isinstance(value, Tensor):
        return value
    if value.shape == shape[:1] and len(value) > 1:
        if shape[-1] == len(value):
            raise ValueError(
                f"{name} of shape {tuple(value.shape)} could be one for each sample or for each "
                f"column. Reshape it to {(len(value),) + (1,) * (len(shape) - 1)} or (1, {len(value)})."
            )
        return value.view(-1, *[1] * (len(shape) - 1))
    require_broadcast(name, value, shape)
    return value[(None,) * (len(shape) - value.ndim)]


def box(bounds: Bounds, shape: tuple[int, ...]) -> list[tuple[Function, Builtin]]:
    """The term for ``bounds``, if they bound anything."""
    if bounds is None:
        return []
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be (lower, upper), with None for an open side; got {bounds!r:.60}.")
    if all(bound is None for bound in bounds):
        return []
    checked = Box(*bounds)
    return [(Box(*(per_pixel("bounds", bound, shape) for bound in (checked.lower, checked.upper))), Identity())]


def regularizer(weight: Parameter, image: tuple[int, ...], K: Map, isotropic: bool, coupled: bool, paired: bool) -> Function:
    """The norm on the transform's coefficients. ``paired`` means complex, split along dimension 2."""
    out = K.range.shape
    # A transform may add one axis of components, as Gradient does, ahead of the image's grid.
    added = len(out) == len(image) + 1 + paired
    axis = len(out) - K.grid[1] - 1 if K.differences and K.grid else 2 + paired
    if isotropic and not added:
        raise ValueError(
            f"isotropic=True needs a transform with an axis of components, (B, C, k, H, W), but "
            f"this one gives {out}. Use op.Gradient or leave isotropic off."
        )
    dims = [1] * coupled + [2] * paired + [axis] * isotropic
    if isinstance(weight, Tensor):
        if weight.ndim < len(out) - paired or not added:
            weight = per_pixel("weight", weight, image)
            weight = weight.unsqueeze(axis - paired) if added else weight
        weight = weight.unsqueeze(2) if paired else weight
        if weight.numel() == len(weight):
            weight = weight.view(-1, *[1] * (len(out) - 1))
        if not broadcasts(tuple(weight.shape), out):
            raise ValueError(
                f"weight of shape {tuple(weight.shape)} does not fit the transform's output {out}. "
                "Give a number, or one for each sample."
            )
    return GroupL2(weight, dims) if dims else L1(weight)


def restoration_job(b: Any, A: Any, weight: Any, bounds: Bounds, transform: Any, isotropic: bool, coupled: bool) -> Job:
    """Check the arguments of :func:`restore` and build its terms."""
    data, dtype = working_data("b", b)
    weight = nonnegative("weight", weight)
    if A is None and data.ndim < 4:
        raise ValueError(f"b has shape {tuple(data.shape)}. Give images as (B, C, H, W); one grey image is b[None, None].")
    operator = Identity() if A is None else as_operator("A", A)
    shape = domain_shape("A", operator, data)
    image = Space(shape, data.dtype, data.device)
    with torch.no_grad():
        measure, space = prepare("A", operator, image), image
        if (given := measure.bind(image).range.shape) != tuple(data.shape):
            raise ValueError(
                f"b has shape {tuple(data.shape)}, but A maps {shape} to {given}. Check b, or state "
                "the input shape: op.Custom(forward, input_shape=(C, H, W))."
            )
        if transform is None:
            transform = Gradient(dims=3 if len(shape) == 5 else 2)
        limits = box(bounds, shape)
        # Complex data are split into real pairs; bounds make the image itself real.
        paired = data.is_complex() and not limits
        if data.is_complex():
            measure = complex_pairs.Realified(measure, real_input=not paired)
            space = Space((*shape[:2], 2, *shape[2:]) if paired else shape, data.dtype.to_real(), data.device)
        if paired and type(transform) not in (Gradient, Wavelet, Identity):
            sparsify: Builtin = complex_pairs.Realified(prepare("transform", transform, image), False)
        else:
            sparsify = prepare("transform", transform, space)
        bound = sparsify.bind(space)
    penalty = regularizer(weight, shape, bound, bool(isotropic), bool(coupled), paired)
    target = complex_pairs.split(data) if data.is_complex() else data

    def present(result: Result) -> Result:
        x = complex_pairs.join(result.x) if paired else result.x
        return dataclasses.replace(result, x=x if dtype.is_complex else x.to(dtype))

    def pack(x: Tensor) -> Tensor:
        return complex_pairs.split(x.to(data.dtype)) if paired else x

    return Job([(SquaredError(target), measure), (penalty, sparsify), *limits], space, present, pack)


@entry_point
def restore(
    b: Tensor,
    A: Any = None,
    weight: Parameter | str = "auto",
    bounds: Bounds = None,
    transform: Any = None,
    isotropic: bool = False,
    *,
    couple_channels: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Minimise ``0.5 |A x - b|^2 + weight |D x|_1`` subject to ``lower <= x <= upper``.

    Args:
        b: The data, with the batch first: images ``(B, C, H, W)``, volumes ``(B, C, D, H, W)``,
            sinograms ``(B, C, angles, detectors)`` or complex k-space.
        A: An operator, a linear callable or a deepinv physics. ``None`` denoises.
        weight: A number, one for each sample, or a tensor that broadcasts against the image.
            ``"auto"`` estimates the noise and chooses one for each sample.
        bounds: ``(lower, upper)``: numbers, tensors, or ``None`` for an open side.
        transform: ``D``; by default ``op.Gradient``, which gives total variation.
        isotropic: Take the 2-norm of each pixel's differences, in each channel.
        couple_channels: Take the 2-norm across channels too, so that they share their edges.
        **options: ``tol``, ``max_iter``, ``max_time``, ``method``, ``method_options``,
            ``warm_start``, ``callback``, ``progress``, ``backward_tol``, ``backward_max_iter``.

    The result's ``x`` is differentiable in every tensor that requires a gradient.
    """
    result = restoration_job(b, A, weight, bounds, transform, isotropic, couple_channels).run(options)
    warn_if_unconverged(result)
    return result
