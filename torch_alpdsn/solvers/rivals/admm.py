"""Over-relaxed ADMM with one penalty for all terms, in the data's precision."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import positive, whole_number
from ...linalg.batch import norm, ratio
from ...linalg.compiling import Compiler
from ..alpdsn.sweeps import Sweeper
from ..method import Context, Iterate, Method, State
from ..point import evaluate
from ..problem import Problem
from ..units import Units, bounded, stiffness

# An automatic penalty is rebalanced over this many sweeps, and then fixed so that ADMM converges.
_BALANCED_SWEEPS = 200


@dataclass
class Admm(Method[State]):
    """``penalty=None`` finds one. The linear step is exact, or else ``cg_steps`` of PCG."""

    penalty: float | None = None
    relaxation: float = 1.7
    cg_steps: int = 2
    check_every: int = 20

    name = "admm"
    default_max_iter = 20_000
    patience = 5_000

    def __post_init__(self) -> None:
        self.stride = whole_number("check_every", self.check_every, 1)
        whole_number("cg_steps", self.cg_steps, 1)
        if positive("relaxation", self.relaxation) >= 2:
            raise ValueError(f"relaxation must lie between 0 and 2, got {self.relaxation}.")

    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> State:
        penalty = start.penalty.clone()
        if self.penalty is not None:
            penalty[:, problem.nonsmooth] = positive("penalty", self.penalty)
        elif problem.nonsmooth:
            penalty[:, problem.nonsmooth] = penalty[:, problem.nonsmooth].amax(1, keepdim=True)
        return State.at(problem, start, penalty)

    def sweeper(
        self, problem: Problem, units: Units, state: State, compiler: Compiler | None = None
    ) -> Sweeper:
        invert = problem.preconditioner.invert
        sweeper = Sweeper(problem, problem, state.point, invert, self.cg_steps, False, compiler)
        sweeper.tune(state.penalty, stiffness(problem, units, state.penalty))
        return sweeper

    def step(
        self,
        problem: Problem,
        units: Units,
        state: State,
        plan: tuple[int, ...],
        count: int,
        context: Context,
    ) -> State:
        sweeper = self.sweeper(problem, units, state, context.compiler)
        for _ in range(count):
            sweeper.sweep(self.relaxation)
        penalty = sweeper.penalty.clone()
        if self.penalty is None and problem.nonsmooth:

            def travel(now: dict[int, Tensor], before: Callable[[int], Tensor]) -> Tensor:
                return norm(torch.stack([norm(now[j] - before(j)) for j in problem.nonsmooth], 1))

            old = penalty[:, problem.nonsmooth[0]]
            wish = ratio(
                travel(sweeper.split.settled().z, state.point.multiplier),
                old * travel(sweeper.split.u, state.point.u.__getitem__),
            )
            factor = torch.where(
                (state.work < _BALANCED_SWEEPS) & (wish > 0), wish.sqrt().clamp(0.25, 4), 1
            )
            penalty[:, problem.nonsmooth] *= factor[:, None]
            penalty = bounded(units, penalty)
        work = state.work + sweeper.cost
        return State(evaluate(problem, *sweeper.iterate(), penalty), penalty, work)
