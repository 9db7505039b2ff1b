"""Convolution with a kernel, under each kind of padding."""

import math

import torch
from torch import Tensor

from .._checks import one_of, positive, whole_number
from ..linalg.bases import Basis, Tailored
from ..linalg.batch import Apply, Space, add_all
from ..linalg.real_fft import is_awkward
from .base import Builtin, Map, Shape, Spectrum, complexified, fit, real_space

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
        kernel = fit("kernel", kernel[(None,) * (4 - kernel.ndim)], space, samples, True)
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

        tailored: dict[Basis, Tensor] = {}

        def own_basis() -> Basis | None:
            sides = _separated(kernel, (height, width), self.padding)
            basis = None if sides is None else Tailored(space, *sides)
            tailored.update({} if basis is None else {basis: basis.power})
            return basis

        def spectrum(basis: Basis) -> Spectrum:
            if basis in tailored:
                return Spectrum(tailored[basis], False)
            responses = basis.response(kernel, (h // 2, w // 2))
            power = add_all(r.real.square() + r.imag.square() for r in responses) / len(responses)
            return Spectrum(power, suits and basis.edge == edge)

        if self.padding == "circular" and not _pays_to_pad(space, (h, w)):
            forward, adjoint, gram = _circular(kernel, (height, width))
        else:
            forward, adjoint = _padded(kernel, (height, width), self.padding)
            gram = None
        return Map(
            forward,
            adjoint,
            out,
            gram,
            spectrum,
            (edge, 2),
            None if suits else own_basis,
            shared=len(kernel) == 1,
        )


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


def _filter(x: Tensor, gain: Tensor, size: Shape) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x, s=size) * gain, s=size)


def _circular(kernel: Tensor, size: Shape) -> tuple[Apply, Apply, Apply]:
    for axis, n in zip((-2, -1), size, strict=True):
        k = kernel.shape[axis]
        shape = list(kernel.shape)
        shape[axis] = n
        wrapped = (torch.arange(k, device=kernel.device) - k // 2) % n
        kernel = kernel.new_zeros(shape).index_add(axis, wrapped, kernel)
    gain = torch.fft.rfft2(kernel)
    conjugate = gain.conj().resolve_conj()
    power = gain * conjugate
    return (
        lambda x: _filter(x, gain, size),
        lambda y: _filter(y, conjugate, size),
        lambda x: _filter(x, power, size),
    )


def _fast_length(n: int) -> int:
    """The least multiple of 4 from ``n`` up with no prime factor above 7."""
    n += -n % 4
    while 210 ** n.bit_length() % n:
        n += 4
    return n


def _pays_to_pad(space: Space, extent: Shape) -> bool:
    """Whether a periodic image is better convolved on a larger torus."""
    sizes = space.shape[-2:]
    awkward = any(map(is_awkward, sizes))
    narrow = all(4 * k <= n for k, n in zip(extent, sizes, strict=True))
    return space.device.type == "cpu" and awkward and narrow


def _sources(positions: Tensor, n: int, padding: str) -> Tensor:
    """The pixel that each position outside ``range(n)`` copies."""
    if padding == "circular":
        return positions % n
    if padding == "replicate":
        return positions.clamp(0, n - 1)
    period, turn = (2 * n, 2 * n - 1) if padding == "symmetric" else (max(2 * n - 2, 1), 2 * n - 2)
    positions = positions % period
    return torch.minimum(positions, turn - positions)


def _separated(kernel: Tensor, size: Shape, padding: str) -> tuple[Tensor, Tensor] | None:
    """For one kernel of rank 1, the blur's matrix along each axis, in float64 on the CPU."""
    if kernel.shape[:-2].numel() > 1 or max(size) > _LONGEST_TAILORED_SIDE:
        return None
    taps = kernel.detach().reshape(kernel.shape[-2:]).cpu().double()
    left, values, right = torch.linalg.svd(taps.nan_to_num(0, 0, 0))
    if values[1:].sum() > 1e-5 * values[0]:
        return None
    sides = []
    for profile, n in zip((left[:, 0] * values[0], right[0]), size, strict=True):
        units = torch.eye(n, dtype=taps.dtype, device="cpu")[:, None]
        sides.append(_padded(profile[None], (1, n), padding)[0](units)[:, 0].T)
    return sides[0], sides[1]


def _padded(kernel: Tensor, size: Shape, padding: str) -> tuple[Apply, Apply]:
    """Convolve on a torus that has the image in its corner and the padding round it.

    Margins ahead of the image wrap to the torus's far end, so the result needs only a crop.
    """
    extent, copies = kernel.shape[-2:], padding not in ("zeros", "valid")
    torus = tuple(_fast_length(n + k - 1) for n, k in zip(size, extent, strict=True))
    valid = padding == "valid"
    shifts = tuple(1 - k if valid else -(k // 2) for k in extent)
    out = tuple(n - k + 1 if valid else n for n, k in zip(size, extent, strict=True))
    placed = torch.nn.functional.pad(kernel, (0, torus[1] - extent[1], 0, torus[0] - extent[0]))
    gain = torch.fft.rfft2(placed.roll(shifts, (-2, -1)))
    conjugate = gain.conj().resolve_conj()
    margins = []
    for axis, n, k, length in zip((-2, -1), size, extent, torus, strict=True):
        beyond = torch.arange(n, length, device=kernel.device)
        margins.append((axis, n, _sources(beyond - length * (beyond >= n + k // 2), n, padding)))

    def forward(x: Tensor) -> Tensor:
        for axis, _, sources in margins if copies else ():
            x = torch.cat([x, x.index_select(axis, sources)], axis)
        return _filter(x, gain, torus)[..., : out[0], : out[1]].contiguous()

    def adjoint(y: Tensor) -> Tensor:
        x = _filter(y, conjugate, torus)
        for axis, n, sources in margins:
            x, margin = x.split_with_sizes((n, len(sources)), axis)
            x = x.index_add(axis, sources, margin) if copies else x
        return x.contiguous()

    return forward, adjoint
