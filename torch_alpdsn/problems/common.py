"""What the four calls share: their options, and the path from terms to a differentiable result."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypedDict, TypeVar

import torch
from torch import Tensor

from .._checks import as_tensor, one_of, positive, whole_number
from .._precision import full_precision
from ..functions import Linear
from ..functions import custom as custom_functions
from ..functions.base import Function
from ..linalg.batch import Space, finite
from ..operators import Identity
from ..operators import custom as custom_operators
from ..operators.base import Builtin
from ..solvers.alpdsn.controller import Alpdsn
from ..solvers.derivatives import implicit
from ..solvers.loop import Loop, Settings
from ..solvers.method import Clock, Iterate, Method
from ..solvers.preconditioners.system import Term
from ..solvers.problem import Problem
from ..solvers.result import Result, Status
from ..solvers.rivals.admm import Admm
from ..solvers.rivals.paper import Paper
from ..solvers.rivals.primal_dual import CondatVu, Pd3o, Pdfp
from .advice import diagnosed

METHODS: dict[str, type[Method[Any]]] = {
    method.name: method for method in (Alpdsn, Paper, Admm, Pd3o, Pdfp, CondatVu)
}
DEFAULT_TOL = {torch.float64: 1e-5, torch.float32: 1e-4}
# From the default tolerance up, the active set is itself wrong enough to move a gradient by about
# 1%, and the backward solve stops at a residual that adds as much. Below, it follows tol.
_ROUGH_BACKWARD_TOL, _BACKWARD_SLACK = 1e-3, 10

# The attributes in which functions keep measured data.
_DATA = ("target", "offset", "counts")

P = ParamSpec("P")
R = TypeVar("R")


class Options(TypedDict, total=False):
    """The keyword arguments that every call takes; docs/solving.md describes them."""

    tol: float | None
    max_iter: int | None
    max_time: float | None
    method: str
    method_options: Mapping[str, Any] | None
    warm_start: Result | Iterate | Tensor | None
    callback: Callable[[Result], Any] | None
    progress: bool
    compile: bool
    backward_tol: float | None
    backward_max_iter: int | None


def entry_point(call: Callable[P, R]) -> Callable[P, R]:
    """Keep a call out of autocast and of ``torch.compile``: it picks its own precision and path."""

    def plain(*args: P.args, **kwargs: P.kwargs) -> R:
        with full_precision():
            return call(*args, **kwargs)

    @functools.wraps(call)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        runner = torch.compiler.disable(plain) if torch.compiler.is_compiling() else plain
        return runner(*args, **kwargs)

    return wrapper


def working_data(name: str, data: Any) -> tuple[Tensor, torch.dtype]:
    """The data in the precision to solve in, and the dtype to return.

    Integers are solved on their own scale: in float32 up to 16 bits, else in float64.
    """
    data = as_tensor(name, data)
    data = data.to_dense() if data.layout != torch.strided else data
    if data.ndim < 2 or not data.numel():
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}. Give a non-empty batch: dimension 0 counts the "
            "samples, so one sample x is x[None]."
        )
    if data.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return data, data.dtype
    if data.is_floating_point():
        return data.float(), data.dtype
    wide = data.dtype.itemsize > 2 and data.device.type != "mps"
    data = data.to(torch.float64 if wide else torch.float32)
    return data, data.dtype


def _method(options: Options, methods: Mapping[str, type[Method[Any]]]) -> Method[Any]:
    name, given = options.get("method", "alpdsn"), options.get("method_options") or {}
    one_of("method", name, methods)
    kind = methods[name]
    known: list[str] = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    if unknown := set(given) - set(known):
        raise ValueError(
            f"method_options has {sorted(unknown)}, but {name} takes {', '.join(known) or 'none'}."
        )
    return kind(**given)


def _warm_iterate(warm: Any, problem: Problem, pack: Callable[[Any], Tensor]) -> Iterate | None:
    if warm is None:
        return None
    space, count = problem.space, len(problem.terms)
    if isinstance(warm, Result | Iterate):
        earlier = warm._iterate if isinstance(warm, Result) else warm
    elif isinstance(warm, Tensor | tuple):
        earlier = Iterate(pack(warm), (), space.zeros())
    else:
        raise TypeError(
            f"warm_start must be an earlier result or its x, got {type(warm).__name__}."
        )
    if tuple(earlier.x.shape) != space.shape:
        raise ValueError(
            f"warm_start is for an unknown of shape {tuple(earlier.x.shape)}, but this one has "
            f"{space.shape}. Pass a result of the same shape, or none."
        )

    def moved(tensor: Tensor) -> Tensor:
        return tensor.detach().to(space.device, space.dtype).nan_to_num(0, 0, 0)

    z: list[Tensor | None] = [None] * count
    penalty = space.reshaped(count).zeros()
    for j, multiplier in enumerate(earlier.z[:count]):
        if multiplier is not None and tuple(multiplier.shape) == problem.terms[j].K.range.shape:
            z[j], penalty[:, j] = moved(multiplier), moved(earlier.penalty[:, j])
    return Iterate(moved(earlier.x), tuple(z), penalty)


def _nonfinite(problem: Problem) -> list[bool]:
    """Which samples have NaN among their parameters, or inf where that is no open bound."""
    bad = torch.zeros(len(problem), dtype=torch.bool, device=problem.space.device)
    for f, K in problem.terms:
        for name, value in f.tensors():
            value = value.coalesce().values() if value.is_sparse else value
            value = value.clamp(-1, 1) if name in ("lower", "upper") else value
            rank = 3 if name == "matrix" else len(K.range.shape)
            bad = bad | ~finite(value if value.ndim == rank else value[None])
        if not K.shared:
            bad = bad | ~finite(K.forward(problem.space.zeros() + 1))
    return bad.tolist()


def _unseen_cleared(f: Function, K: Builtin, space: Space) -> Function:
    """Data that are not finite do no harm where nothing of ``x`` reaches them; those become 0."""
    name = next((name for name in _DATA if isinstance(getattr(f, name, None), Tensor)), None)
    if name is None or finite((data := getattr(f, name)).detach()[None]):
        return f
    with torch.no_grad():
        bound = K.bind(space)
        unseen = (bound.forward(space.noise()) == 0) & (bound.forward(space.noise(1)) == 0)
    twin, data = copy.copy(f), data.to(space.device)
    setattr(twin, name, torch.where(unseen & ~data.isfinite(), 0, data))
    return twin


def _or_nothing(pair: tuple[Function, Builtin], term: Term) -> tuple[Function, Builtin]:
    """Zero, in the place of a term that has no entries."""
    return pair if math.prod(term.K.range.shape) else (Linear(0.0), Identity())


def _may_need_gradient(pairs: Sequence[tuple[Function, Builtin]]) -> bool:
    """Users' own pieces may close over any tensor, so only a trial can tell for them."""
    return torch.is_grad_enabled() and any(
        custom_functions.has_foreign(f)
        or custom_operators.has_foreign(K)
        or any(
            t.requires_grad for t in (*(t for _, t in f.tensors()), *K.parameters(), *K.buffers())
        )
        for f, K in pairs
    )


@dataclass
class Job:
    """Prepared terms over ``space``, and how to show their solution to the user."""

    pairs: Sequence[tuple[Function, Builtin]]
    space: Space
    present: Callable[[Result], Result]
    #: Turns a user's ``x`` into the solver's.
    pack: Callable[[Any], Tensor] = lambda x: x
    x0: Tensor | None = None
    failed: Sequence[Status] | None = None

    def run(self, options: Options, methods: Mapping[str, type[Method[Any]]] = METHODS) -> Result:
        if unknown := set(options) - set(Options.__annotations__):
            raise TypeError(
                f"Unknown argument {sorted(unknown)[0]!r}. The solver's options are "
                f"{', '.join(Options.__annotations__)}."
            )

        def option(name: str, check: Callable[[str, Any], R], default: Any) -> R:
            value = options.get(name)
            return default if value is None else check(name, value)

        def count(name: str, value: Any) -> int:
            return whole_number(name, value, 0)

        method, callback = _method(options, methods), options.get("callback")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {type(callback).__name__}.")
        settings = Settings(
            option("tol", positive, DEFAULT_TOL[self.space.dtype]),
            option("max_iter", count, method.default_max_iter),
            Clock(option("max_time", positive, None)),
            callback and (lambda result: callback(self.present(result))),
            bool(options.get("progress")),
            bool(options.get("compile")),
        )
        rough = settings.tol >= DEFAULT_TOL[torch.float64]
        limits = implicit.Backward(
            option(
                "backward_tol",
                positive,
                _ROUGH_BACKWARD_TOL if rough else _BACKWARD_SLACK * settings.tol,
            ),
            option("backward_max_iter", count, Alpdsn.default_max_iter),
            settings.clock.limit,
        )
        pairs = [(_unseen_cleared(f, K, self.space), K) for f, K in self.pairs]
        with torch.no_grad():
            problem = Problem(pairs, self.space)
            if not all(math.prod(K.range.shape) for _, K in problem.terms):
                problem = Problem(
                    [_or_nothing(*both) for both in zip(pairs, problem.terms, strict=True)],
                    self.space,
                )
            known = self.failed or [Status.RUNNING] * len(problem)
            status = [
                Status.NONFINITE_INPUT if bad else code
                for code, bad in zip(known, _nonfinite(problem), strict=True)
            ]
            warm = _warm_iterate(options.get("warm_start"), problem, self.pack)
            loop = Loop(problem, method, settings, status)
            result = loop.run(self.x0, warm)
            result = diagnosed(problem, result, loop.drift, settings.clock)
        if _may_need_gradient(self.pairs):
            solved = [i for i, code in enumerate(result.status) if not code.failed]
            x = implicit.attach(problem, result.x, result._iterate, solved, limits)
            result = dataclasses.replace(result, x=x)
        if problem.pairs is not pairs:
            empty = zip(result.multipliers, pairs, strict=True)
            ranges = ((p, K.bind(self.space).range) for p, (_, K) in empty)
            result = result._with(
                multipliers=tuple(p if math.prod(r.shape) else r.zeros() for p, r in ranges)
            )
        return self.present(result)
