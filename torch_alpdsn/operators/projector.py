"""Joseph's line integrals along any set of rays: a sparse matrix when small, chunks when large.

A ray steps along the axis that it is closer to and interpolates linearly across the other.
Rays that step along columns read the transposed image, so both kinds share all the code.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..linalg.batch import Apply, add_all
from .base import differentiable
from .matrix import quiet_sparse, sparse_product

# The matrix is kept up to this many ray steps: about 0.9 GB, for two precisions and both ways.
SPARSE_STEPS = 2**24
# Values interpolated at once without the matrix; small enough to stay in cache.
_CHUNK = 2**21


class Rays(NamedTuple):
    """Rays of one kind: their numbers, and rows of ``(start, slope, step length)``."""

    numbers: Tensor
    lines: Tensor


def trace(point: Tensor, direction: Tensor) -> tuple[Rays, Rays]:
    """Rays through ``point`` along ``direction``, both ``(n, 2)`` as (row, column)."""
    down = direction[:, 0].abs() >= direction[:, 1].abs()
    kinds = []
    for along, chosen in enumerate((down, ~down)):
        numbers = chosen.nonzero()[:, 0]
        p, d = point[numbers], direction[numbers]
        slope = d[:, 1 - along] / d[:, along]
        start = p[:, 1 - along] - slope * p[:, along]
        kinds.append(Rays(numbers, torch.stack([start, slope, (1 + slope**2).sqrt()], 1)))
    return kinds[0], kinds[1]


def _positions(lines: Tensor, steps: int) -> Tensor:
    step = torch.arange(steps, dtype=lines.dtype, device=lines.device)
    return torch.addcmul(lines[:, :1], lines[:, 1:2], step)


def _compressed(counts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0)).int()
    with quiet_sparse():
        return torch.sparse_csr_tensor(
            starts, columns, values, (len(counts), width), device=values.device
        )


class SparseProjector:
    """The projector as a matrix over the image and its transpose, side by side."""

    def __init__(self, kinds: tuple[Rays, Rays], size: tuple[int, ...]) -> None:
        self.size = size
        pixels, device = size[0] * size[1], kinds[0].lines.device
        counts, columns, values = [], [], []
        for kind, (steps, across) in enumerate((size, size[::-1])):
            first = kind * pixels + across * torch.arange(steps, device=device)[:, None]
            for lines in kinds[kind].lines.split(max(1, _CHUNK // steps)):
                position = _positions(lines, steps)
                low = position.floor()
                tap = torch.stack([low, low + 1], -1)
                weight = torch.stack([1 - (position - low), position - low], -1)
                inside = (tap >= 0) & (tap < across) & (weight > 0)
                counts.append(inside.sum((1, 2)))
                columns.append((tap.int() + first.int())[inside])
                values.append((weight * lines[:, 2, None, None])[inside])
        count, column, value = torch.cat(counts), torch.cat(columns), torch.cat(values)
        self.order = torch.cat([rays.numbers for rays in kinds])
        self.unorder = self.order.argsort()
        by_column = column.argsort(stable=True)
        row = torch.repeat_interleave(count.int(), output_size=len(column))
        heights = torch.bincount(column, minlength=2 * pixels)
        self.matrices = {
            value.dtype: (
                _compressed(count, column, value, 2 * pixels),
                _compressed(heights, row[by_column], value[by_column], len(count)),
            )
        }

    def maps(self, dtype: torch.dtype) -> tuple[Apply, Apply]:
        """Projection ``(n, H, W) -> (n, rays)`` and its adjoint."""
        if dtype not in self.matrices:
            first, second = next(iter(self.matrices.values()))
            with quiet_sparse():
                self.matrices[dtype] = first.to(dtype), second.to(dtype)
        ahead, back = self.matrices[dtype]

        def forward(x: Tensor) -> Tensor:
            both = torch.cat([x.flatten(1), x.mT.flatten(1)], 1)
            return sparse_product(ahead, both).index_select(1, self.unorder)

        def adjoint(y: Tensor) -> Tensor:
            plain, turned = sparse_product(back, y.index_select(1, self.order)).chunk(2, 1)
            return plain.unflatten(1, self.size) + turned.unflatten(1, self.size[::-1]).mT

        return differentiable(forward, adjoint)


def _integrate(rows: Tensor, lines: Tensor) -> Tensor:
    """Line integrals ``(n, rays)`` of images held as ``(steps, n, 1, across)``."""
    steps, across = len(rows), rows.shape[-1]
    step = torch.arange(steps, dtype=rows.dtype, device=rows.device)[:, None, None, None]
    start, slope = (
        torch.nn.functional.pad(part[:, None], (0, 1))
        for part in ((2 * lines[:, 0] + 1) / across - 1, 2 * lines[:, 1] / across)
    )
    grid = torch.addcmul(start, slope, step)
    return grid_sample(rows, grid, align_corners=False).sum(0)[:, 0] * lines[:, 2]


def _chunks(rows: Tensor, count: int) -> Iterator[slice]:
    width = max(1, _CHUNK // (rows.shape[0] * rows.shape[1]))
    return (slice(start, start + width) for start in range(0, count, width))


def _pull_back(rows: Tensor, lines: Tensor, y: Tensor, to_lines: bool) -> Tensor:
    """The gradient of ``<y, integrals>`` in the image, or in the rays."""
    if to_lines:
        return torch.func.vjp(lambda part: _integrate(rows, part), lines)[1](y)[0]
    return torch.func.vjp(lambda image: _integrate(image, lines), rows)[1](y)[0]


class _Chunked(torch.autograd.Function):
    """Integration along rays of one kind, or its adjoint, differentiable in the rays too."""

    @staticmethod
    def forward(v: Tensor, lines: Tensor, size: tuple[int, ...], adjoint: bool) -> Tensor:
        if not adjoint:
            rows = v.transpose(0, 1)[:, :, None].contiguous()
            return torch.cat([_integrate(rows, lines[c]) for c in _chunks(rows, len(lines))], 1)
        rows = v.new_zeros(size[0], len(v), 1, size[1])
        parts = (_pull_back(rows, lines[c], v[:, c], False) for c in _chunks(rows, len(lines)))
        return add_all(parts)[:, :, 0].transpose(0, 1).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        v, lines, ctx.size, ctx.adjoint = inputs
        ctx.save_for_backward(v if lines.requires_grad else None, lines)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        v, lines = ctx.saved_tensors
        to_v = to_lines = None
        if ctx.needs_input_grad[0]:
            to_v = _Chunked.apply(gradient, lines, ctx.size, not ctx.adjoint)
        if ctx.needs_input_grad[1]:
            x, y = (gradient, v) if ctx.adjoint else (v, gradient)
            rows = x.transpose(0, 1)[:, :, None].contiguous()
            chunks = _chunks(rows, len(lines))
            to_lines = torch.cat([_pull_back(rows, lines[c], y[:, c], True) for c in chunks])
        return to_v, to_lines, None, None


class ChunkedProjector:
    """The same projector without a matrix, in memory that does not grow with the ray count."""

    def __init__(self, kinds: tuple[Rays, Rays], size: tuple[int, ...]) -> None:
        self.size = size
        self.kinds = [(turn, rays) for turn, rays in enumerate(kinds) if len(rays.numbers)]
        self.unorder = torch.cat([rays.numbers for rays in kinds]).argsort()

    def maps(self, dtype: torch.dtype) -> tuple[Apply, Apply]:
        """Projection ``(n, H, W) -> (n, rays)`` and its adjoint."""

        def run(v: Tensor, turn: int, rays: Rays, adjoint: bool) -> Tensor:
            size = self.size[::-1] if turn else self.size
            return _Chunked.apply(v, rays.lines.to(dtype), size, adjoint)

        def forward(x: Tensor) -> Tensor:
            parts = [run(x.mT if turn else x, turn, rays, False) for turn, rays in self.kinds]
            return torch.cat(parts, 1).index_select(1, self.unorder)

        def adjoint(y: Tensor) -> Tensor:
            parts = ((turn, run(y[:, rays.numbers], turn, rays, True)) for turn, rays in self.kinds)
            return add_all(part.mT if turn else part for turn, part in parts).contiguous()

        return forward, adjoint
