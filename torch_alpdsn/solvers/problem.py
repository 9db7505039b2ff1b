"""The one problem that every method solves: ``min_x sum_j f_j(K_j x)``."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..functions import SquaredError
from ..functions.base import Function
from ..functions.parameters import like
from ..linalg.batch import Space
from ..operators import Identity, Matrix
from ..operators.base import Builtin
from .form import Form, form_of
from .preconditioners import Factorized, Preconditioner, choose, factorization
from .preconditioners.system import Term

# Parts of the batch whose bound operators are kept; samples regroup only now and then.
_REMEMBERED_PARTS = 4


class Dual(NamedTuple):
    """``min f*(y) + g*(-M'y)``, and the numbers of the terms ``f(M x)`` and ``g(x)``."""

    problem: "Problem"
    data: int
    prior: int


class Problem:
    """The terms, bound to one precision and to some samples of the batch."""

    def __init__(
        self, pairs: Sequence[tuple[Function, Builtin]], space: Space, samples: Tensor | None = None
    ) -> None:
        self.pairs, self.space, self.samples = pairs, space, samples
        maps = [operator.bind(space, samples) for _, operator in pairs]
        self.terms = [
            Term(function.restrict(K.range, samples), K)
            for (function, _), K in zip(pairs, maps, strict=True)
        ]
        self.smooth = [j for j, term in enumerate(self.terms) if term.f.smooth]
        self.nonsmooth = [j for j, term in enumerate(self.terms) if not term.f.smooth]
        #: Smooth terms whose Hessian varies.
        self.curved = [j for j in self.smooth if not self.terms[j].f.quadratic]
        self._parts: dict[tuple[int, ...], Problem] = {}

    def __len__(self) -> int:
        return self.space.shape[0]

    def index(self, positions: Sequence[int]) -> Tensor:
        return torch.tensor(positions, dtype=torch.long, device=self.space.device)

    def within_bounds(self, x: Tensor) -> Tensor:
        """``x`` within the constraints that bear on it directly."""
        for f, K in self.terms:
            if f.indicator and K.identity:
                x = f.resolve(x, like(1.0, x))[0]
        return x

    def altered(self, functions: Mapping[int, Function]) -> "Problem":
        """With other functions of the same kind and curvature, and all the same set-up."""
        twin = copy.copy(self)
        twin.pairs = [(functions.get(j, f), K) for j, (f, K) in enumerate(self.pairs)]
        twin.terms = [
            Term(functions[j].restrict(K.range, self.samples), K) if j in functions else Term(f, K)
            for j, (f, K) in enumerate(self.terms)
        ]
        twin._parts = {}
        for name in ("form", "dual"):
            twin.__dict__.pop(name, None)
        if "_other" in self.__dict__:
            twin.__dict__["_other"] = self._other.altered(functions)
        return twin

    def select(self, positions: Sequence[int]) -> "Problem":
        """The problem of the samples at these (ascending) positions."""
        if len(positions) == len(self):
            return self
        key = tuple(positions)
        if key not in self._parts:
            if len(self._parts) == _REMEMBERED_PARTS:
                del self._parts[next(iter(self._parts))]
            index = self.index(key)
            samples = index if self.samples is None else self.samples[index]
            self._parts[key] = Problem(self.pairs, self.space.batched(len(key)), samples)
        return self._parts[key]

    @cached_property
    def is_nonsmooth(self) -> Tensor:
        return torch.tensor([not f.smooth for f, _ in self.terms], device=self.space.device)

    @cached_property
    def form(self) -> Form | None:
        return form_of(self.terms, self.space)

    @cached_property
    def _other(self) -> "Problem":
        dtype = torch.float64 if self.space.dtype == torch.float32 else torch.float32
        return Problem(self.pairs, self.space._replace(dtype=dtype), self.samples)

    def to(self, dtype: torch.dtype) -> "Problem":
        return self if dtype == self.space.dtype else self._other

    def in_precision(self, full: bool) -> "Problem":
        """This problem, or the same in float32."""
        return self if full else self.to(torch.float32)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return choose(self.terms, self.space)

    @cached_property
    def factorized(self) -> Factorized | None:
        """Exact inverses, where the problem is small or sparse enough for them."""
        return factorization(self.terms, self.space)

    @cached_property
    def dual(self) -> Dual | None:
        """For a wide matrix and one nonsmooth term on ``x``, where the dual has fewer unknowns."""
        if len(self.terms) != 2:
            return None
        data, prior = (1, 0) if self.terms[0].K.identity else (0, 1)
        (f, K), (g, L) = self.terms[data], self.terms[prior]
        if K.matrix is None or not L.identity or g.smooth or K.matrix.shape[1] >= K.matrix.shape[2]:
            return None
        conjugate = f.conjugate()
        if f.smooth:
            weight = f.hessian(zeros := K.range.nothing())
            if not (f.quadratic and weight.pointwise and weight.diagonal.all()):
                return None
            conjugate = SquaredError(f.gradient(zeros), 1 / weight.diagonal)
        pairs = [(conjugate, Identity()), (g.conjugate(), Matrix((-K.matrix.mT).contiguous()))]
        problem = Problem(pairs, K.range)
        return Dual(problem, data, prior) if problem.factorized else None

    def release(self) -> None:
        """Drop everything that was precomputed."""
        self._parts.clear()
        for name in ("_other", "preconditioner", "factorized", "dual"):
            self.__dict__.pop(name, None)
