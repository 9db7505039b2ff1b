"""PD3O, PDFP and Condat-Vu for ``smooth(x) + g(x) + sum h_j(K_j x)``."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import positive, whole_number
from ...linalg.batch import add_all, ratio, spread
from ...linalg.lanczos import largest_eigenvalue
from ..method import Context, Iterate, Method, State
from ..point import Multipliers, evaluate
from ..preconditioners.system import System, uniform
from ..problem import Problem
from ..units import Units, stiffness

# The power method approaches a norm from below; after this many steps, within this margin.
_POWER_STEPS, _POWER_MARGIN = 30, 1.03

Move = tuple[Tensor, Tensor, Multipliers]


@dataclass
class Splitting:
    """The problem as these methods see it, with per-sample primal and dual step lengths."""

    problem: Problem
    primal: Tensor
    dual: Tensor

    def __post_init__(self) -> None:
        terms, nonsmooth = self.problem.terms, self.problem.nonsmooth
        direct = [j for j in nonsmooth if terms[j].K.identity]
        #: The term taken as ``g``.
        self.direct = direct[-1] if direct else None
        self.composed = [j for j in nonsmooth if j != self.direct]

    def descend(self, x: Tensor) -> Tensor:
        """A gradient step on the smooth terms."""
        smooth = [(f, K) for f, K in self.problem.terms if f.smooth]
        if not smooth:
            return x
        gradient = add_all(K.adjoint(f.gradient(K.forward(x))) for f, K in smooth)
        return torch.addcmul(x, spread(self.primal, x), gradient, value=-1)

    def pulled(self, x: Tensor, z: Multipliers) -> Tensor:
        """``x - primal * sum K'z``."""
        for j in self.composed:
            multiplier = z[j]
            assert multiplier is not None
            x = torch.addcmul(
                x, spread(self.primal, x), self.problem.terms[j].K.adjoint(multiplier), value=-1
            )
        return x

    def prox(self, v: Tensor) -> Tensor:
        if self.direct is None:
            return v
        return self.problem.terms[self.direct].f.resolve(v, spread(self.primal, v))[0]

    def before(self, x: Tensor, z: Multipliers) -> Tensor:
        """The argument at which ``prox`` gives ``x``, by ``g``'s multiplier."""
        multiplier = None if self.direct is None else z[self.direct]
        return x if multiplier is None else torch.addcmul(x, spread(self.primal, x), multiplier)

    def multipliers(self, before: Tensor, x: Tensor, z: Multipliers) -> Multipliers:
        """``z`` with ``g``'s multiplier brought up to date."""
        return tuple(
            (before - x) / spread(self.primal, x) if j == self.direct else m
            for j, m in enumerate(z)
        )

    def ascend(self, z: Multipliers, x: Tensor) -> Multipliers:
        """The dual step at ``x``."""
        new = list(z)
        for j in self.composed:
            (f, K), multiplier = self.problem.terms[j], z[j]
            assert multiplier is not None
            step = spread(self.dual, multiplier)
            new[j] = f.resolve_conjugate(torch.addcmul(multiplier, step, K.forward(x)), step)[0]
        return tuple(new)


@dataclass
class Carry:
    """``x = prox(before)``, ``descended = descend(x)``, and the multipliers."""

    before: Tensor
    x: Tensor
    descended: Tensor
    z: Multipliers


@dataclass
class SplittingState(State):
    primal: Tensor
    dual: Tensor
    carry: Carry


def step_lengths(
    problem: Problem, fallback: Tensor, point_u: tuple[Tensor, ...], share: float, product: float
) -> tuple[Tensor, Tensor]:
    """``share / L``, and the dual step that makes ``primal * dual * |K|^2 = product``.

    Without a smooth term any primal step converges, and ``fallback`` stands for ``L``.
    """
    space, zero = problem.space, problem.space.scalars(0)
    composed = Splitting(problem, zero, zero).composed

    def top(system: System) -> Tensor:
        return _POWER_MARGIN * largest_eigenvalue(system, space.noise(), _POWER_STEPS)

    smooth, rough = [problem.terms[j] for j in problem.smooth], [problem.terms[j] for j in composed]
    hessians = [problem.terms[j].f.hessian(point_u[j]) for j in problem.smooth]
    lipschitz = top(System(smooth, hessians, zero, space))
    square = top(System(rough, [uniform(zero + 1, K.range) for _, K in rough], zero, space))
    lipschitz = torch.where(lipschitz > 0, lipschitz, fallback)
    primal = share / lipschitz
    return primal, torch.where(square > 0, ratio(product + zero, primal * square), 1)


@dataclass
class _PrimalDual(Method[SplittingState]):
    """The primal step is ``step_size`` over the smooth part's Lipschitz constant.

    That constant is measured at the start, so a smooth term must bend no more elsewhere.
    """

    step_size: float
    check_every: int = 50

    default_max_iter = 50_000
    patience = 20_000

    def __post_init__(self) -> None:
        self.stride = whole_number("check_every", self.check_every, 1)
        if positive("step_size", self.step_size) >= 2:
            raise ValueError(f"step_size must lie between 0 and 2, got {self.step_size}.")

    def product(self) -> float:
        return 1.0

    @staticmethod
    @abstractmethod
    def move(split: Splitting, carry: Carry) -> Move:
        """One iteration, short of the next gradient step."""

    def update(self, split: Splitting, carry: Carry) -> Carry:
        before, x, z = self.move(split, carry)
        return Carry(before, x, split.descend(x), z)

    def init(
        self, problem: Problem, units: Units, start: Iterate, context: Context
    ) -> SplittingState:
        point = evaluate(problem, start.x, start.z, start.penalty)
        primal, dual = step_lengths(
            problem,
            4 * stiffness(problem, units, units.penalty),
            point.u,
            self.step_size,
            self.product(),
        )
        split = Splitting(problem, primal, dual)
        before = split.before(start.x, point.z)
        x = split.prox(before)
        work = torch.zeros_like(primal, dtype=torch.long)
        return SplittingState(
            point, start.penalty, work, primal, dual, Carry(before, x, split.descend(x), point.z)
        )

    def step(
        self,
        problem: Problem,
        units: Units,
        state: SplittingState,
        plan: tuple[int, ...],
        count: int,
        context: Context,
    ) -> SplittingState:
        split, carry = Splitting(problem, state.primal, state.dual), state.carry
        for _ in range(count):
            carry = self.update(split, carry)
        point = evaluate(
            problem, carry.x, split.multipliers(carry.before, carry.x, carry.z), state.penalty
        )
        return SplittingState(
            point, state.penalty, state.work + count, state.primal, state.dual, carry
        )


@dataclass
class Pd3o(_PrimalDual):
    """Yan's primal-dual three-operator splitting."""

    step_size: float = 1.8
    name = "pd3o"

    @staticmethod
    def move(split: Splitting, carry: Carry) -> Move:
        z = split.ascend(carry.z, split.pulled(carry.x - carry.before + carry.descended, carry.z))
        before = split.pulled(carry.descended, z)
        return before, split.prox(before), z


@dataclass
class Pdfp(_PrimalDual):
    """Chen, Huang and Zhang's primal-dual fixed-point method."""

    step_size: float = 1.5
    name = "pdfp"

    @staticmethod
    def move(split: Splitting, carry: Carry) -> Move:
        z = split.ascend(carry.z, split.prox(split.pulled(carry.descended, carry.z)))
        before = split.pulled(carry.descended, z)
        return before, split.prox(before), z


@dataclass
class CondatVu(_PrimalDual):
    """Condat's and Vu's extension of the Chambolle-Pock method."""

    step_size: float = 1.0
    name = "condat-vu"

    def product(self) -> float:
        return 1 - self.step_size / 2

    @staticmethod
    def move(split: Splitting, carry: Carry) -> Move:
        before = split.pulled(carry.descended, carry.z)
        x = split.prox(before)
        return before, x, split.ascend(carry.z, 2 * x - carry.x)
