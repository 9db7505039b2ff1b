"""Fast transforms that diagonalise shift-invariant maps under each kind of image edge."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import torch
from torch import Tensor

from .batch import Apply, Space, spread
from .real_fft import real_fft_for

# Up to this length a cosine transform is faster as a matrix product than through the FFT.
_LONGEST_MATRIX_AXIS = 512
# The same against the 2-D FFT of `PlanarCosine`, which has less to copy.
_LONGEST_PLANAR_MATRIX_AXIS = 150


class Basis(ABC):
    """A transform of the last ``dims`` axes.

    ``frequencies`` holds, per axis, each coefficient's angular frequency as a flat tensor.
    """

    edge: str
    periodic = False
    frequencies: list[Tensor]

    def __init__(self, space: Space, dims: int) -> None:
        self.space, self.sizes = space, space.shape[-dims:]
        self.axes = tuple(range(-dims, 0))

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, dtype=self.space.dtype, device=self.space.device)

    @abstractmethod
    def analyze(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def synthesize(self, coefficients: Tensor) -> Tensor: ...

    def filter(self, x: Tensor, gain: Tensor) -> Tensor:
        return self.synthesize(self.analyze(x) * gain)

    def symbol(self, shift: Tensor, parts: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
        """``shift + sum level * spectrum``; shift and levels are per sample."""
        symbol = shift = shift.to(self.space.dtype).view(-1, *[1] * (len(self.space.shape) - 1))
        for level, spectrum in parts:
            symbol = torch.addcmul(symbol, spread(level, shift), spectrum)
        return symbol

    def inverse(self, shift: Tensor, parts: Iterable[tuple[Tensor, Tensor]]) -> Apply:
        """The inverse of the map with that `symbol`."""
        gain = self.symbol(shift, parts).reciprocal()
        return lambda r: self.filter(r, gain)

    def response(self, kernel: Tensor, origin: tuple[int, int]) -> list[Tensor]:
        """The frequency responses of a 2-D kernel that this basis cannot tell apart."""
        phases = []
        for frequency, size, zero in zip(
            self.frequencies[-2:], kernel.shape[-2:], origin, strict=True
        ):
            angle = frequency[:, None] * (zero - self._range(size))
            phases.append(torch.complex(angle.cos(), angle.sin()))
        rows, columns = phases[0] @ kernel.to(phases[0].dtype), phases[1].T
        return [rows @ columns] + ([] if self.edge == "circular" else [rows @ columns.conj()])


class Fourier(Basis):
    """Periodic edges, on half the spectrum."""

    edge, periodic = "circular", True

    def __init__(self, space: Space, dims: int) -> None:
        super().__init__(space, dims)
        self.frequencies = [self._range(n) * (2 * math.pi / n) for n in self.sizes]
        self.frequencies[-1] = self.frequencies[-1][: self.sizes[-1] // 2 + 1]
        self.fft = real_fft_for(space, dims)

    def analyze(self, x: Tensor) -> Tensor:
        return self.fft.forward(x)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return self.fft.inverse(coefficients)


class ComplexFourier(Basis):
    """Periodic edges, for complex images held as ``(B, C, 2, H, W)``."""

    edge, periodic = "complex", True

    def __init__(self, space: Space, dims: int) -> None:
        super().__init__(space, dims)
        self.frequencies = [self._range(n) * (2 * math.pi / n) for n in self.sizes]

    def analyze(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(torch.complex(*x.chunk(2, dim=2)), dim=self.axes)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        x = torch.fft.ifftn(coefficients, dim=self.axes)
        return torch.cat([x.real, x.imag], dim=2)


class _Separable(Basis):
    """A real transform applied along one axis after another."""

    def __init__(self, space: Space, dims: int) -> None:
        super().__init__(space, dims)
        self.frequencies = [self._frequencies(n) for n in self.sizes]
        # The synthesis matrices: one basis vector a row.
        self.matrices = [
            self._backward(torch.eye(n, dtype=space.dtype, device=space.device)).contiguous()
            if n <= _LONGEST_MATRIX_AXIS
            else None
            for n in self.sizes
        ]

    @abstractmethod
    def _frequencies(self, n: int) -> Tensor: ...

    @abstractmethod
    def _forward(self, x: Tensor) -> Tensor:
        """Analysis along the last axis."""

    @abstractmethod
    def _backward(self, c: Tensor) -> Tensor:
        """Its transpose."""

    def _sweep(self, x: Tensor, analysis: bool) -> Tensor:
        for axis, matrix in zip(self.axes, self.matrices, strict=True):
            if matrix is None:
                transform = self._forward if analysis else self._backward
                x = transform(x.transpose(axis, -1)).transpose(axis, -1)
            elif axis == -1:
                x = x @ (matrix.T if analysis else matrix)
            else:
                x = ((matrix if analysis else matrix.T) @ x.transpose(axis, -2)).transpose(axis, -2)
        return x.contiguous()

    def analyze(self, x: Tensor) -> Tensor:
        return self._sweep(x, True)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return self._sweep(coefficients, False)


class Cosine(_Separable):
    """The orthonormal DCT-II: edges mirrored between samples (``symmetric`` padding)."""

    edge = "symmetric"

    def _frequencies(self, n: int) -> Tensor:
        return self._range(n) * (math.pi / n)

    def _twiddle(self, n: int) -> Tensor:
        size = ((1 + self._range(n).sign()) / n).sqrt()
        angle = self._frequencies(n) / 2
        return torch.complex(size * angle.cos(), -size * angle.sin())

    def _forward(self, x: Tensor) -> Tensor:
        n = x.shape[-1]
        return (torch.fft.rfft(x, 2 * n)[..., :n] * self._twiddle(n)).real

    def _backward(self, c: Tensor) -> Tensor:
        n = c.shape[-1]
        twiddle = self._twiddle(n).conj() * (n * (2 - self._range(n).sign()))
        return torch.fft.irfft(c * twiddle, 2 * n)[..., :n]


class WholeCosine(_Separable):
    """The DCT-I: edges mirrored at samples (``reflect`` padding).

    Its vectors are orthonormal when the edge samples count half, so it inverts a reflecting blur
    up to a small factor at the edge, however ill-conditioned the blur is.
    """

    edge = "reflect"

    def _frequencies(self, n: int) -> Tensor:
        return self._range(n) * (math.pi / max(n - 1, 1))

    def _sizes(self, n: int) -> Tensor:
        inner = (self._range(n) % max(n - 1, 1) != 0).to(self.space.dtype)
        return ((1 + inner) / max(n - 1, 1)).sqrt()

    @staticmethod
    def _cosines(x: Tensor) -> Tensor:
        return torch.fft.rfft(x, max(2 * x.shape[-1] - 2, 1)).real

    def _forward(self, x: Tensor) -> Tensor:
        return self._cosines(x) * self._sizes(x.shape[-1])

    def _backward(self, c: Tensor) -> Tensor:
        return self._cosines(c * self._sizes(c.shape[-1]))


class PlanarCosine(Basis):
    """The 2-D DCT-II by one real FFT of the image's own size (Makhoul's reordering).

    Along the last axis, coefficients ``k`` and ``W - k`` stand side by side.
    """

    edge = "symmetric"

    def __init__(self, space: Space, dims: int) -> None:
        super().__init__(space, dims)
        height, width = self.sizes
        rows, columns = (torch.arange(n, device=space.device) for n in self.sizes)
        order = [torch.cat([k[::2], k[1::2].flip(0)]) for k in (rows, columns)]
        self.order, self.unorder = (
            (down[:, None] * width + across).flatten()
            for down, across in (order, [k.argsort() for k in order])
        )
        self.mirror, self.fft = -rows % height, real_fft_for(space, dims)
        down = self._range(height) * (math.pi / height)
        across = self._range(width // 2 + 1) * (math.pi / width)
        self.frequencies = [down, torch.stack([across, math.pi - across], 1).flatten()]
        first, second = (torch.exp(-0.5j * angle) for angle in (down[:, None], across))
        self.ahead = first * second / 2, first.conj() * second / 2
        inverse = (first * second).conj().resolve_conj()
        self.back = inverse, -1j * inverse * (rows[:, None] > 0)

    def _permute(self, x: Tensor, order: Tensor) -> Tensor:
        flat = x.flatten(-2)
        return flat.gather(-1, order.expand(flat.shape)).view(x.shape)

    def _mix(self, c: Tensor, factors: tuple[Tensor, Tensor]) -> Tensor:
        return torch.addcmul(factors[0] * c, factors[1], c.index_select(-2, self.mirror))

    def analyze(self, x: Tensor) -> Tensor:
        spectrum = self.fft.forward(self._permute(x, self.order))
        return torch.view_as_real(self._mix(spectrum, self.ahead)).flatten(-2)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        pairs = torch.view_as_complex(coefficients.unflatten(-1, (-1, 2)).contiguous())
        x = self.fft.inverse(self._mix(pairs, self.back))
        return self._permute(x, self.unorder)


class Tailored(Basis):
    """The eigenvectors of a separable map ``rows @ x @ columns'``, whatever its edges.

    ``frequencies`` are those of cosines with the same energy in their differences.
    """

    edge = "tailored"

    def __init__(self, space: Space, rows: Tensor, columns: Tensor) -> None:
        super().__init__(space, 2)
        self.vectors, self.frequencies, powers = [], [], []
        for matrix in (rows, columns):
            gram = matrix.T @ matrix
            differences = torch.eye(len(gram), dtype=gram.dtype, device=gram.device).diff(dim=0)
            # A trace of the Laplacian keeps smooth and rough vectors of equal gain apart.
            vectors = torch.linalg.eigh(gram - 1e-6 * gram.max() * differences.T @ differences)[1]
            roughness = vectors.diff(dim=0).norm(dim=0).div(2).clamp(max=1)
            self.vectors.append(vectors.to(space.device, space.dtype))
            self.frequencies.append((2 * roughness.asin()).to(space.device, space.dtype))
            powers.append((matrix @ vectors).square().sum(0).to(space.device, space.dtype))
        #: The spectrum of the map's normal operator.
        self.power = torch.outer(*powers)

    def analyze(self, x: Tensor) -> Tensor:
        return self.vectors[0].T @ x @ self.vectors[1]

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return self.vectors[0] @ coefficients @ self.vectors[1].T


def basis_for(edge: str, space: Space, dims: int) -> Basis:
    """The fastest transform for ``edge``: circular, complex, symmetric or reflect."""
    if edge == "symmetric" and dims == 2 and max(space.shape[-2:]) > _LONGEST_PLANAR_MATRIX_AXIS:
        return PlanarCosine(space, dims)
    kinds = {kind.edge: kind for kind in (Fourier, ComplexFourier, Cosine, WholeCosine)}
    return kinds[edge](space, dims)
