"""Convolution with a kernel, under each kind of padding."""

import math
from functools import partial

import torch
from torch import Tensor

from .._checks import one_of, positive, whole_number
from ..linalg.bases import Basis, Tailored
from ..linalg.batch import Space
from .base import Builtin, Map, Shape, Spectrum, complexified, fit, real_space
from .convolution import along_axis, convolution

PADDINGS = ("reflect", "symmetric", "replicate", "circular", "zeros", "valid")
# Up to this side, the dense eigenvectors of a separable blur are worth their cubic cost.
_LONGEST_TAILORED_SIDE = 1024


def gaussian_kernel(
    std: float | Tensor, size: int | None = None, *, dtype: torch.dtype | None = None
) -> Tensor:
    """A ``size x size`` Gaussian that sums to 1, differentiable in a tensor ``std``.

    ``size`` defaults to three deviations on each side. A number ``std`` gives float64 on the CPU.
    """
    width = positive("std", std)
    size = 2 * math.ceil(3 * width) + 1 if size is None else whole_number("size", size, 1)
    if not isinstance(std, Tensor) or not std.is_floating_point():
        std = torch.tensor(width, dtype=torch.float64, device="cpu")
    offsets = torch.arange(size, dtype=std.dtype, device=std.device) - (size - 1) / 2
    profile = torch.softmax(-0.5 * (offsets / std.reshape(())) ** 2, 0)
    return torch.outer(profile, profile).to(dtype or std.dtype)


class Blur(Builtin):
    """True convolution of ``(B, C, H, W)`` with ``kernel``, whose centre is ``(h // 2, w // 2)``.

    ``kernel`` is ``(h, w)``, or ``(B, C, h, w)`` where ``B`` and ``C`` may be 1. A stack
    ``(n, h, w)`` has one for each channel if there are ``n`` channels, else one for each sample.
    ``padding`` is reflect (``c b | a b c``), symmetric (``b a | a b c``), replicate, circular,
    zeros, or valid, which pads nothing and so gives ``(H - h + 1, W - w + 1)``.
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor, padding: str = "reflect") -> None:
        super().__init__()
        one_of("padding", padding, PADDINGS)
        self.hold("kernel", kernel)
        self.padding = padding
        if not 2 <= self.kernel.ndim <= 4 or not self.kernel.numel() or self.kernel.is_complex():
            raise ValueError(
                f"kernel is {self.kernel.dtype} of shape {tuple(self.kernel.shape)}. "
                "Give a real (h, w), (C, h, w) or (B, C, h, w)."
            )

    @classmethod
    def gaussian(cls, std: float, size: int | None = None, padding: str = "reflect") -> "Blur":
        """The blur of :func:`gaussian_kernel`."""
        return cls(gaussian_kernel(std, size), padding)

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, padding={self.padding!r}"

    def input_shape(self, output_shape: Shape) -> Shape:
        self.require_dims(output_shape, 4, "(B, C, H, W)")
        if self.padding != "valid":
            return output_shape
        h, w = self.kernel.shape[-2:]
        return (*output_shape[:-2], output_shape[-2] + h - 1, output_shape[-1] + w - 1)

    def bind(self, space: Space, samples: Tensor | None = None) -> Map:
        if space.dtype.is_complex:
            return complexified(self.bind(real_space(space), samples), space)
        self.require_dims(space.shape, 4, "(B, C, H, W)")
        kernel = self.kernel
        if kernel.ndim == 3 and len(kernel) != space.shape[1]:
            kernel = kernel[:, None]
        kernel = kernel[(None,) * (4 - kernel.ndim)]
        shared, kernel = len(kernel) == 1, fit("kernel", kernel, space, samples, True)
        if kernel.shape[1] not in (1, space.shape[1]):
            raise ValueError(
                f"kernel has {kernel.shape[1]} channels and the image {space.shape[1]}. Give one "
                "kernel for all channels or one for each; per-sample kernels are (B, 1, h, w)."
            )
        kernel = kernel[(slice(None), slice(None)) + (None,) * (len(space.shape) - 4)]
        if self.padding == "zeros":
            kernel = _within_reach(kernel, space.shape[-2:])
        (h, w), (height, width) = kernel.shape[-2:], space.shape[-2:]
        out = space
        if self.padding == "valid":
            out = space._replace(shape=(*space.shape[:-2], height - h + 1, width - w + 1))
            if h > height or w > width:
                raise ValueError(
                    f"kernel of {h} x {w} is larger than the image of {height} x {width}, which "
                    "leaves no valid pixel. Use a smaller kernel or another padding."
                )
        edge = _natural_edge(self.padding, kernel)
        # Whether that edge's basis diagonalises the blur exactly.
        suits = self.padding == edge and (
            edge == "circular" or (edge == "symmetric" and h % 2 == w % 2 == 1)
        )

        tailored: list[Tailored | None] = []

        def own_basis() -> Basis | None:
            tailored.append(bound.recall("basis", lambda: _tailored(kernel, space, self.padding)))
            return tailored[-1]

        def spectrum(basis: Basis) -> Spectrum:
            if isinstance(basis, Tailored) and basis in tailored:
                return Spectrum(basis.gains, False)
            return Spectrum(basis.power(kernel, (h // 2, w // 2)), suits and basis.edge == edge)

        forward, adjoint, gram = convolution(kernel, space, self.padding)
        bound = Map(
            forward,
            adjoint,
            out,
            gram,
            spectrum,
            (edge, 2),
            None if suits else own_basis,
            tapers=edge == "reflect" and h % 2 == w % 2 == 1,
            shared=len(kernel) == 1,
            memory=partial(self.memory, space, self.kernel, self.padding) if shared else None,
        )
        return bound


def _tailored(kernel: Tensor, space: Space, padding: str) -> Tailored | None:
    """For one kernel of rank 1, the eigenvectors along each axis, found in float64 on the CPU."""
    if kernel.shape[:-2].numel() > 1 or max(space.shape[-2:]) > _LONGEST_TAILORED_SIDE:
        return None
    taps = kernel.detach().reshape(kernel.shape[-2:]).cpu().double()
    left, values, right = torch.linalg.svd(taps.nan_to_num(0, 0, 0))
    if values[1:].sum() > 1e-5 * values[0]:
        return None
    profiles = zip((left[:, 0] * values[0], right[0]), space.shape[-2:], strict=True)
    return Tailored(space, *(along_axis(profile, n, padding) for profile, n in profiles))


def _within_reach(kernel: Tensor, size: Shape) -> Tensor:
    """Without the taps that only ever meet zeros, of which an FFT would leave rounding noise."""
    for axis, n in zip((-2, -1), size, strict=True):
        if (spare := kernel.shape[axis] // 2 - (n - 1)) > 0:
            kernel = kernel.narrow(axis, spare, 2 * n - 1)
    return kernel


def _natural_edge(padding: str, kernel: Tensor) -> str:
    """Cosine bases fit only kernels that are mirror-symmetric along each axis."""
    if padding == "circular":
        return padding
    kernel = kernel.detach()
    skew = (kernel - kernel.flip(-1)).abs() + (kernel - kernel.flip(-2)).abs()
    if (skew > 8 * torch.finfo(torch.float32).eps * kernel.abs().amax((-2, -1), True)).any():
        return "open"
    return "reflect" if padding == "reflect" else "symmetric"
