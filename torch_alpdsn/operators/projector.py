"""Joseph's line integrals along any set of rays: a sparse matrix when small, chunks when large.

A ray steps along the axis that it is closer to and interpolates linearly across the other.
Rays that step along columns see the image transposed, so both kinds share all the code.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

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


def _compressed(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """The matrix of entries that are sorted by row, then by column."""
    starts = pad(torch.bincount(rows, minlength=shape[0]).cumsum(0), (1, 0)).int()
    with quiet_sparse():
        return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device)


def _entries(kinds: tuple[Rays, Rays], size: tuple[int, ...]) -> list[Tensor]:
    """The row, pixel and weight of each nonzero. Rows take the rays one kind after another."""
    counts, pixels, weights = [], [], []
    for rays, (steps, across), (ahead, aside) in zip(
        kinds, (size, size[::-1]), ((size[1], 1), (1, size[1])), strict=True
    ):
        first = ahead * torch.arange(steps, dtype=torch.int32, device=rays.lines.device)[:, None]
        for lines in rays.lines.split(max(1, _CHUNK // steps)):
            position = _positions(lines, steps)
            low = position.floor()
            tap = torch.stack([low, low + 1], -1).clamp(-1, across).int()
            weight = torch.stack([1 - (position - low), position - low], -1)
            inside = (tap >= 0) & (tap < across) & (weight > 0)
            counts.append(inside.sum((1, 2)))
            chosen = inside.flatten().nonzero()[:, 0]
            pixels.append((aside * tap + first).flatten()[chosen])
            weights.append((weight * lines[:, 2, None, None]).flatten()[chosen])
    count, pixel, weight = (torch.cat(parts) for parts in (counts, pixels, weights))
    return [torch.repeat_interleave(count.int(), output_size=len(pixel)), pixel, weight]


class _Matrices:
    """The projector and its transpose, in each precision that has been asked for."""

    def __init__(self, kinds: tuple[Rays, Rays], size: tuple[int, ...]) -> None:
        #: The ray of each row, and the row of each ray.
        self.order = torch.cat([rays.numbers for rays in kinds])
        self.unorder, shape = self.order.argsort(), (len(self.order), size[0] * size[1])
        ray, pixel, weight = _entries(kinds, size)
        pixel, moved = pixel.sort(stable=True)
        ray, weight = ray[moved], weight[moved]
        back = _compressed(pixel, ray, weight, shape[::-1])
        ray, moved = ray.sort(stable=True)
        self.pairs = {weight.dtype: (_compressed(ray, pixel[moved], weight[moved], shape), back)}

    def pair(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        if dtype not in self.pairs:
            ahead, back = next(iter(self.pairs.values()))
            with quiet_sparse():
                self.pairs[dtype] = ahead.to(dtype), back.to(dtype)
        return self.pairs[dtype]


class SparseProjector:
    """The projector as a matrix."""

    def __init__(self, kinds: tuple[Rays, Rays], size: tuple[int, ...]) -> None:
        self.size, self.matrices = size, _Matrices(kinds, size)

    def maps(self, dtype: torch.dtype) -> tuple[Apply, Apply]:
        """Projection ``(n, H, W) -> (n, rays)`` and its adjoint."""
        ahead, back = self.matrices.pair(dtype)
        order, unorder = self.matrices.order, self.matrices.unorder

        def forward(x: Tensor) -> Tensor:
            return sparse_product(ahead, x.flatten(1)).gather(1, unorder.expand(len(x), -1))

        def adjoint(y: Tensor) -> Tensor:
            return sparse_product(back, y.gather(1, order.expand(y.shape))).unflatten(1, self.size)

        return differentiable(forward, adjoint)


def _interleaved(first: Tensor, second: Tensor) -> Tensor:
    """The rows of both as the columns of one matrix."""
    if len(first) == 1:  # Six times faster than stacking.
        return torch.view_as_real(torch.complex(first[0], second[0]))
    return torch.stack([first.T, second.T], 1).flatten(1)


class MirroredProjector:
    """A matrix for half the rays, where the others mirror them through pixel ``size // 2``.

    A mirrored ray reads the image turned by half a circle, so each entry that is fetched from
    memory serves two products.
    """

    def __init__(
        self, kinds: tuple[Rays, Rays], size: tuple[int, ...], source: Tensor, mirrored: Tensor
    ) -> None:
        """Ray ``k`` is number ``source[k]`` of ``kinds`` or, if ``mirrored[k]``, its mirror."""
        # Padding to odd sizes puts the centre in the middle, and turning is then a reversal.
        self.size, self.padded = size, tuple(n | 1 for n in size)
        self.matrices = _Matrices(kinds, self.padded)
        self.slots = 2 * self.matrices.unorder[source] + mirrored

    def maps(self, dtype: torch.dtype) -> tuple[Apply, Apply]:
        """Projection ``(n, H, W) -> (n, rays)`` and its adjoint."""
        (ahead, back), (height, width) = self.matrices.pair(dtype), self.size
        margin, rows = (0, self.padded[1] - width, 0, self.padded[0] - height), ahead.shape[0]

        def forward(x: Tensor) -> Tensor:
            flat = pad(x, margin).flatten(1)
            both = ahead @ _interleaved(flat, flat.flip(1))
            return both.reshape(2 * rows, len(x)).T.gather(1, self.slots.expand(len(x), -1))

        def adjoint(y: Tensor) -> Tensor:
            both = y.new_zeros(rows, 2 * len(y))
            both.view(2 * rows, len(y)).T.scatter_(1, self.slots.expand(y.shape), y)
            plain, turned = (back @ both).tensor_split(2, 1)
            image = (plain + turned.flip(0)).T.unflatten(1, self.padded)
            return image[:, :height, :width].contiguous()

        return differentiable(forward, adjoint)


def _integrate(rows: Tensor, lines: Tensor) -> Tensor:
    """Line integrals ``(n, rays)`` of images held as ``(steps, n, 1, across)``."""
    steps, across = len(rows), rows.shape[-1]
    step = torch.arange(steps, dtype=rows.dtype, device=rows.device)[:, None, None, None]
    start, slope = (
        pad(part[:, None], (0, 1))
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
