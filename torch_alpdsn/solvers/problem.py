"""The one problem that every method solves: ``min_x sum_j f_j(K_j x)``."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..functions.base import Function
from ..functions.parameters import like
from ..linalg.batch import Space
from ..operators.base import Builtin, Map
from .form import Form, form_of

if TYPE_CHECKING:
    from .preconditioners import Preconditioner

# Parts of the batch whose bound operators are kept; samples regroup only now and then.
_REMEMBERED_PARTS = 4


class Term(NamedTuple):
    f: Function
    K: Map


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
        twin.__dict__.pop("form", None)
        if "_single" in self.__dict__:
            twin.__dict__["_single"] = self._single.altered(functions)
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
    def _single(self) -> "Problem":
        return Problem(self.pairs, self.space._replace(dtype=torch.float32), self.samples)

    def in_precision(self, full: bool) -> "Problem":
        """This problem, or the same in float32."""
        return self if full or self.space.dtype == torch.float32 else self._single

    @cached_property
    def preconditioner(self) -> "Preconditioner":
        from .preconditioners import choose

        return choose(self.terms, self.space)

    @cached_property
    def dense(self) -> "Preconditioner | None":
        """The exact factorisation, where the problem is small enough for it."""
        from .preconditioners import Dense

        if isinstance(self.preconditioner, Dense):
            return self.preconditioner
        return Dense(self.terms, self.space) if Dense.fits(self.terms, self.space) else None

    def release(self) -> None:
        """Drop everything that was precomputed."""
        self._parts.clear()
        for name in ("_single", "preconditioner", "dense"):
            self.__dict__.pop(name, None)
