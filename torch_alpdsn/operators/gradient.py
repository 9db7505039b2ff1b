"""Forward differences, the operator of total variation."""

import torch
from torch import Tensor

from .._checks import one_of, whole_number
from ..linalg.bases import Basis
from ..linalg.batch import Space, add_all
from .base import Builtin, Map, Shape, Spectrum, differentiable


class Gradient(Builtin):
    """Forward differences along the last ``dims`` axes: ``(B, C, H, W) -> (B, C, 2, H, W)``.

    With ``padding="replicate"`` the last difference along each axis is zero; with ``"circular"``
    it wraps round. ``dims=3`` takes volumes ``(B, C, D, H, W)``, and ``dims=1`` signals.
    """

    def __init__(self, padding: str = "replicate", dims: int = 2) -> None:
        super().__init__()
        one_of("padding", padding, ("replicate", "circular"))
        self.padding, self.dims = padding, whole_number("dims", dims, 1)

    def extra_repr(self) -> str:
        return f"padding={self.padding!r}, dims={self.dims}"

    def input_shape(self, output_shape: Shape) -> Shape:
        self.require_dims(output_shape, self.dims + 2, f"(B, ..., {self.dims}, *grid)")
        return output_shape[: -self.dims - 1] + output_shape[-self.dims :]

    def bind(self, space: Space, samples: Tensor | None = None) -> Map:
        dims, wraps = self.dims, self.padding == "circular"
        self.require_dims(space.shape, dims + 1, f"(B, ...) with {dims} grid axes")
        grid = space.shape[-dims:]
        axes = list(zip(range(-dims, 0), grid, strict=True))
        edge = "circular" if wraps else "symmetric"

        def forward(x: Tensor) -> Tensor:
            out = x.new_empty((*x.shape[:-dims], dims, *grid))
            for (axis, n), part in zip(axes, out.unbind(-dims - 1), strict=True):
                inner, last = part.split_with_sizes((n - 1, 1), axis)
                torch.sub(x.narrow(axis, 1, n - 1), x.narrow(axis, 0, n - 1), out=inner)
                if wraps:
                    torch.sub(x.narrow(axis, 0, 1), x.narrow(axis, n - 1, 1), out=last)
                else:
                    last.zero_()
            return out

        def collect(y: Tensor, sign: int) -> Tensor:
            """Add each difference's entry to its head, and ``sign`` times it to its tail."""
            out = y.new_zeros((*y.shape[: -dims - 1], *grid))
            for (axis, n), part in zip(axes, y.unbind(-dims - 1), strict=True):
                inner, last = part.split_with_sizes((n - 1, 1), axis)
                out.narrow(axis, 1, n - 1).add_(inner)
                if wraps:
                    out.narrow(axis, 0, 1).add_(last)
                    out.add_(part, alpha=sign)
                else:
                    out.narrow(axis, 0, n - 1).add_(inner, alpha=sign)
            return out

        def seam(x: Tensor) -> Tensor:
            out = torch.zeros_like(x)
            for axis, _ in axes:
                jump = x.select(axis, 0) - x.select(axis, -1)
                out.select(axis, 0).add_(jump)
                out.select(axis, -1).sub_(jump)
            return out

        def spectrum(basis: Basis) -> Spectrum:
            values = add_all(
                (2 * (basis.frequencies[axis] / 2).sin()).square().view(-1, *[1] * (-axis - 1))
                for axis, _ in axes
            )
            return Spectrum(values, basis.edge == edge or (wraps and basis.edge == "complex"))

        out = space._replace(shape=(*space.shape[:-dims], dims, *grid))
        return Map(
            *differentiable(forward, lambda y: collect(y, -1)),
            out,
            spectrum=spectrum,
            grid=(edge, dims),
            diagonal=lambda w: collect(w.expand(out.shape), 1),
            differences=True,
            seam=None if wraps else seam,
        )
