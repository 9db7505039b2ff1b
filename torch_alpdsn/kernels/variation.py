"""Forward differences, and the entrywise work of total variation with bounds.

A grid has ``dims`` axes, and its differences are ``(..., dims, *grid)``. Those of ``group``
consecutive planes share a 2-norm; with ``joint``, those along the different axes do too.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import native
from .layout import extents
from .registry import alike, require, transposes, twinned

#: The kernels take grids of up to this many axes.
MOST_DIMS = 3


def grouping(shape: Sequence[int], dims: int, axes: Iterable[int]) -> tuple[int, bool] | None:
    """``group`` and ``joint`` for 2-norms over ``axes`` of differences, if they can be so put."""
    components = len(shape) - dims - 1
    shared = {axis % len(shape) for axis in axes if shape[axis] > 1}
    first = min(shared, default=components)
    if shared - {components} != {k for k in range(first, components) if shape[k] > 1}:
        return None
    return math.prod(shape[first:components]), components in shared


def _differenced(x: Tensor, dims: int) -> tuple[int, ...]:
    require(0 < dims <= min(x.ndim, MOST_DIMS), "a grid of one to three axes")
    return (*x.shape[:-dims], dims, *x.shape[-dims:])


def _result(v: Tensor, dims: int, wraps: bool, back: bool) -> Tensor:
    if not back:
        return v.new_empty(_differenced(v, dims))
    x = v.new_empty((*v.shape[: -dims - 1], *v.shape[-dims:]))
    require(v.shape == _differenced(x, dims), "one difference for each axis")
    return x


def _on_cpu(name: str, out: Tensor, v: Tensor, dims: int, wraps: bool) -> None:
    shape = min(out.shape, v.shape, key=len)
    native.launch(name, v.dtype, v, out, *extents(shape, dims), dims, wraps)


def _padded(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(x, (0, 0) * (-axis - 1) + (before, after))


@twinned(partial(_result, back=False), partial(_on_cpu, "differences"), leading=True)
def differences(x: Tensor, dims: int, wraps: bool) -> Tensor:
    """The last difference along each axis wraps round, or is zero."""
    parts = [
        x.roll(-1, axis) - x if wraps else _padded(x.diff(dim=axis), axis, 0, 1)
        for axis in range(-dims, 0)
    ]
    return torch.stack(parts, -dims - 1)


def to_ends(y: Tensor, dims: int, wraps: bool, sign: int) -> Tensor:
    """Add each difference's entry to its head, and ``sign`` times it to its tail."""
    out = None
    for axis, part in zip(range(-dims, 0), y.unbind(-dims - 1), strict=True):
        if wraps:
            head, tail = part.roll(1, axis), part
        else:
            n = part.shape[axis]
            both = _padded(part.narrow(axis, 0, n - 1), axis, 1, 1)
            head, tail = both.narrow(axis, 0, n), both.narrow(axis, 1, n)
        out = torch.add(head if out is None else out + head, tail, alpha=sign)
    assert out is not None
    return out


@twinned(partial(_result, back=True), partial(_on_cpu, "collect"), leading=True)
def collect(y: Tensor, dims: int, wraps: bool) -> Tensor:
    """The adjoint of `differences`."""
    return to_ends(y, dims, wraps, -1)


def pooled(v: Tensor, dims: int, group: int, joint: bool) -> Tensor:
    """The sum over each group, broadcast against its entries."""
    grouped = v.reshape(-1, group, *v.shape[-dims - 1 :])
    sums = grouped.sum((1, 2) if joint else 1, keepdim=True)
    return sums.expand(-1, group, *sums.shape[2:]).reshape(*v.shape[: -dims - 1], *sums.shape[2:])


def within(v: Tensor, radius: Tensor, dims: int, group: int, joint: bool) -> Tensor:
    """The nearest differences whose groups are no longer than ``radius``."""
    if group == 1 and (dims == 1 or not joint):
        return torch.minimum(torch.maximum(v, -radius), radius)
    length = pooled(v * v, dims, group, joint).clamp(min=torch.finfo(v.dtype).tiny).sqrt()
    return v * (radius / torch.maximum(length, radius))


def require_groups(x: Tensor, dims: int, group: int) -> None:
    require(x.ndim > dims and math.prod(x.shape[1:-dims]) % group == 0, "groups within a sample")


def _weighed(
    x: Tensor,
    base: Tensor,
    unit: Tensor | None,
    change: Tensor | None,
    dims: int,
    wraps: bool,
    group: int,
    joint: bool,
) -> Tensor:
    require_groups(x, dims, group)
    shape = (math.prod(x.shape[:-dims]) // group, 1 if joint else dims, *x.shape[-dims:])
    require(alike(x, shape, base, change), "one weight for each group")
    require(alike(x, _differenced(x, dims), unit) and (unit is None) == (change is None), "units")
    return x.new_empty(x.shape)


def _weigh(
    out: Tensor,
    x: Tensor,
    base: Tensor,
    unit: Tensor | None,
    change: Tensor | None,
    dims: int,
    wraps: bool,
    group: int,
    joint: bool,
) -> None:
    planes, *sizes = extents(x.shape, dims)
    shape = planes, group, joint, *sizes, dims, wraps
    native.launch("weigh", x.dtype, x, base, unit, change, out, *shape)


@twinned(_weighed, _weigh)
def weigh(
    x: Tensor,
    base: Tensor,
    unit: Tensor | None,
    change: Tensor | None,
    dims: int,
    wraps: bool,
    group: int,
    joint: bool,
) -> Tensor:
    """``D' (base + change * unit unit') D x``: total variation's part of a Krylov step.

    ``base`` and ``change`` are ``(groups of planes, 1 or dims, *grid)``.
    """
    steps = differences.definition(x, dims, wraps)

    def spread(values: Tensor) -> Tensor:
        return values[:, None].expand(-1, group, dims, *x.shape[-dims:]).reshape(steps.shape)

    weighed = spread(base) * steps
    if unit is not None and change is not None:
        weighed = weighed + unit * spread(change) * pooled(unit * steps, dims, group, joint)
    return collect.definition(weighed, dims, wraps)


def _swept(
    d: Tensor,
    base: Tensor,
    u: Tensor,
    z: Tensor,
    x: Tensor | None,
    held: Tensor | None,
    before: Tensor,
    after: Tensor,
    limits: Tensor,
    taper: Tensor | None,
    relaxation: Tensor,
    less_multipliers: bool,
    dims: int,
    wraps: bool,
    group: int,
    joint: bool,
) -> Tensor:
    require_groups(d, dims, group)
    require(alike(d, d.shape, base, x, held) and (x is None) == (held is None), "equal images")
    require(alike(d, _differenced(d, dims), u, z), "their differences")
    require(alike(d, (d.shape[0], 2), before, after), "two penalties a sample")
    require(alike(d, (d.shape[0], 3), limits), "a weight and two bounds a sample")
    require(
        alike(d, (1,), relaxation) and alike(d, d.shape[-dims:], taper), "one relaxation and taper"
    )
    return d.new_empty(d.shape)


def _sweep(out: Tensor, d: Tensor, base: Tensor, *rest: Tensor | float | None) -> None:
    *tensors, dims, wraps, group, joint = rest
    assert isinstance(dims, int)
    planes, *sizes = extents(d.shape, dims)
    shape = len(d), planes, group, joint, *sizes, dims, wraps
    native.launch("sweep", d.dtype, *tensors[:4], d, base, out, *tensors[4:], *shape)


@twinned(_swept, _sweep, mutates=("u", "z", "x", "held"))
def sweep(
    d: Tensor,
    base: Tensor,
    u: Tensor,
    z: Tensor,
    x: Tensor | None,
    held: Tensor | None,
    before: Tensor,
    after: Tensor,
    limits: Tensor,
    taper: Tensor | None,
    relaxation: Tensor,
    less_multipliers: bool,
    dims: int,
    wraps: bool,
    group: int,
    joint: bool,
) -> Tensor:
    """End one sweep with the step ``d``, and give the next one's ``base + sum K'p``.

    ``(u, z)`` and ``(x, held)`` are the argument and multiplier of the variation and the bounds.
    ``before`` and ``after`` hold their penalties in the two sweeps, and ``limits`` the weight and
    the bounds. ``taper`` multiplies the penalties at each pixel.
    With ``less_multipliers``, ``p - z`` takes the place of ``p``.
    """

    def column(table: Tensor, k: int, like: Tensor) -> Tensor:
        return table[:, k].view(-1, *[1] * (like.ndim - 1))

    def dual(k: int, v: Tensor, penalty: Tensor) -> Tensor:
        if k:
            return v - v.clamp(penalty * column(limits, 1, v), penalty * column(limits, 2, v))
        return within(v, column(limits, 0, v), dims, group, joint)

    def advance(k: int, argument: Tensor, multiplier: Tensor, step: Tensor) -> Tensor:
        old, new = column(before, k, step), column(after, k, step)
        if taper is not None:
            old, new = old * taper, new * taper
        p = dual(k, multiplier + old * argument, old)
        multiplier.addcmul_(relaxation, p - multiplier - old * step)
        argument.addcmul_(relaxation, step, value=-1)
        p = dual(k, multiplier + new * argument, new)
        return p - multiplier if less_multipliers else p

    pull = advance(0, u, z, differences.definition(d, dims, wraps))
    out = base + collect.definition(pull, dims, wraps)
    return out if x is None or held is None else out + advance(1, x, held, d)


transposes(differences, collect)
transposes(weigh, weigh)
