"""Complex operators as real ones, on tensors with (real, imaginary) as dimension 2."""

import torch
from torch import Tensor

from ..linalg.bases import Basis
from ..linalg.batch import Apply, Space
from .base import Builtin, Map, Spectrum


def split(x: Tensor) -> Tensor:
    return torch.stack([x.real, x.imag], 2)


def join(x: Tensor) -> Tensor:
    return torch.complex(*x.unbind(2))


class Realified(Builtin):
    """A complex operator on split tensors; with ``real_input``, on plain real images."""

    def __init__(self, operator: Builtin, real_input: bool) -> None:
        super().__init__()
        self.operator, self.real_input = operator, real_input

    def inner_space(self, space: Space) -> Space:
        shape = space.shape if self.real_input else space.shape[:2] + space.shape[3:]
        return Space(shape, space.dtype.to_complex(), space.device)

    def bind(self, space: Space, samples: Tensor | None = None) -> Map:
        shape, dtype, _ = self.inner_space(space)
        inner = self.operator.bind(Space(shape, dtype, space.device), samples)
        enter: Apply = (lambda x: x.to(dtype)) if self.real_input else join
        leave: Apply = (lambda x: x.real.contiguous()) if self.real_input else split
        out, known = inner.range.shape, inner.spectrum if inner.grid == ("complex", 2) else None

        def spectrum(basis: Basis) -> Spectrum:
            assert known is not None
            values, exact = known(basis)
            if not self.real_input:
                return Spectrum(values[(None,) * (len(shape) - values.ndim)].unsqueeze(2), exact)
            mirrored = values.flip(-2, -1).roll((1, 1), (-2, -1))
            return Spectrum(((values + mirrored) / 2)[..., : shape[-1] // 2 + 1], exact)

        return Map(
            lambda x: split(inner.forward(enter(x))),
            lambda y: leave(inner.adjoint(join(y))),
            space._replace(shape=(*out[:2], 2, *out[2:])),
            gram=lambda x: leave(inner.normal(enter(x))),
            spectrum=spectrum if known else None,
            grid=("circular" if self.real_input else "complex", 2) if known else None,
            shared=inner.shared,
            costly=inner.costly,
        )
