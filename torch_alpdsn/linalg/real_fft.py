"""The real FFT of a grid, with a faster route for widths that a CPU's FFT handles badly."""

import math

import torch
from torch import Tensor

from .batch import Space

# Lengths with prime factors up to this transform nearly as fast as powers of 2.
_LARGEST_FAST_PRIME = 31
# Two matrix stages beat a slow FFT while their sizes add up to less than this.
_LARGEST_STAGES = 64


def is_awkward(length: int) -> bool:
    """Whether it has a large prime factor, on which a CPU's FFT takes five times as long."""
    return math.factorial(_LARGEST_FAST_PRIME) ** length.bit_length() % length != 0


class RealFft:
    """``rfftn`` and its inverse over the last ``dims`` axes."""

    def __init__(self, space: Space, dims: int) -> None:
        self.sizes, self.axes = space.shape[-dims:], tuple(range(-dims, 0))

    def forward(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self.axes)

    def inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, s=self.sizes, dim=self.axes)


class StagedFft(RealFft):
    """An odd last axis by one Cooley-Tukey split, each stage a real matrix product.

    Position ``a * inner + b`` goes to frequency ``c + outer * d``: first ``a`` to ``c``, and then,
    with a matrix for each ``c`` that includes the twiddle factors, ``b`` to ``d``.
    """

    def __init__(self, space: Space, dims: int, outer: int) -> None:
        super().__init__(space, dims)
        width = self.sizes[-1]
        self.outer, self.inner, self.half = outer, width // outer, width // 2 + 1
        a, b, d = (
            torch.arange(n, dtype=torch.float64, device=space.device)
            for n in (outer, self.inner, -(-self.half // outer))
        )

        def phases(turns: Tensor) -> Tensor:
            return torch.exp(turns % width * (-2j * math.pi / width))

        first = torch.view_as_real(phases(a[:, None] * a * self.inner)).mT.reshape(-1, outer)
        frequency = (a[:, None] + outer * d)[:, None]
        second = phases(b[:, None] * frequency)
        second = torch.cat([second, 1j * second], 1)
        # A frequency stands for its mirror image too.
        back = second * (1 + frequency.sign()) / width
        self.first = first.to(space.dtype)
        self.second, self.back = (
            torch.view_as_real(matrix).flatten(-2).to(space.dtype) for matrix in (second, back)
        )

    def forward(self, x: Tensor) -> Tensor:
        staged = self.first @ x.reshape(-1, self.outer, self.inner)
        staged = staged.view(len(staged), self.outer, -1).transpose(0, 1) @ self.second
        rows = torch.view_as_complex(staged.unflatten(-1, (-1, 2))).permute(1, 2, 0)
        rows = rows.reshape(*x.shape[:-1], -1)[..., : self.half]
        return torch.fft.fftn(rows, dim=self.axes[:-1])

    def inverse(self, spectrum: Tensor) -> Tensor:
        rows = torch.fft.ifftn(spectrum, dim=self.axes[:-1])
        rows = torch.nn.functional.pad(rows, (0, -self.half % self.outer))
        rows = rows.unflatten(-1, (-1, self.outer)).flatten(0, -3).permute(2, 0, 1).contiguous()
        staged = torch.view_as_real(rows).flatten(-2) @ self.back.mT
        staged = staged.transpose(0, 1).reshape(-1, 2 * self.outer, self.inner)
        return (self.first.T @ staged).view(*spectrum.shape[:-1], -1)


def real_fft_for(space: Space, dims: int) -> RealFft:
    """At an odd, awkward width, a CPU's real FFT costs as much as a complex one."""
    width = space.shape[-1]
    outer = max(k for k in range(1, math.isqrt(width) + 1) if width % k == 0)
    slow = space.device.type == "cpu" and width % 2 and is_awkward(width)
    if slow and dims > 1 and outer > 1 and outer + width // outer < _LARGEST_STAGES:
        return StagedFft(space, dims, outer)
    return RealFft(space, dims)
