"""Algorithm 1 of the paper as printed: one penalty, one shift, pure Newton steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import positive, whole_number
from ...linalg.batch import choose
from ...linalg.krylov import qmr
from ..alpdsn.newton import weighted_norm
from ..method import Context, Iterate, Method, State
from ..point import Point, evaluate
from ..problem import Problem
from ..reduction import Damping, Direction, Reduction, advance, slacks
from ..units import Units


@dataclass
class PaperState(State):
    #: The last ``zeta`` values of ``|F|``, newest first, and the step number ``k``.
    recent: Tensor
    number: Tensor


def _size(point: Point) -> Tensor:
    ones = torch.ones_like(point.penalty)
    return weighted_norm(point.force, slacks(point), Damping(ones[:, 0], ones))


@dataclass
class Paper(Method[PaperState]):
    """The shift is ``kappa gamma^i |F|`` for the least ``i`` at which either the new ``|F|`` is
    below ``nu`` times the largest of the last ``zeta``, or the shift has reached ``k^beta``.

    The paper leaves these constants and the QMR limits open. Unlike the default method, this one
    depends on the units of the data.
    """

    sigma: float = 1.0
    kappa: float = 0.1
    gamma: float = 4.0
    nu: float = 0.99
    beta: float = 0.6
    zeta: int = 5
    qmr_tol: float = 1e-3
    qmr_max_iter: int = 200

    name = "alpdsn-paper"
    default_max_iter = 1000
    patience = 300

    def __post_init__(self) -> None:
        for name in ("sigma", "kappa", "qmr_tol"):
            positive(name, getattr(self, name))
        for name in ("zeta", "qmr_max_iter"):
            whole_number(name, getattr(self, name), 1)
        if not (self.gamma > 1 and 0 < self.nu < 1 and 0.5 < self.beta <= 1):
            raise ValueError(
                "Algorithm 1 needs gamma > 1, 0 < nu < 1 and 1/2 < beta <= 1; got "
                f"gamma={self.gamma}, nu={self.nu} and beta={self.beta}."
            )

    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> PaperState:
        point = evaluate(problem, start.x, start.z, torch.full_like(start.penalty, self.sigma))
        size = _size(point)
        zero = torch.zeros_like(size, dtype=torch.long)
        return PaperState(point, start.penalty, zero, size[:, None].expand(-1, self.zeta), zero)

    def _direction(self, reduction: Reduction, point: Point) -> tuple[Direction, Tensor]:
        steps = []

        def solver(rhs: Tensor) -> Tensor:
            solved = qmr(reduction.system, rhs, tol=self.qmr_tol, max_iter=self.qmr_max_iter)
            steps.append(solved.iterations)
            return solved.x

        return reduction.solve(point.force, slacks(point), solver), steps[0]

    def step(
        self,
        problem: Problem,
        units: Units,
        state: PaperState,
        plan: tuple[int, ...],
        count: int,
        context: Context,
    ) -> PaperState:
        point, new, work = state.point, state.point, state.work
        shift = (self.kappa * state.recent[:, 0]).clamp(min=torch.finfo(point.x.dtype).tiny ** 0.5)
        searching = torch.ones_like(work, dtype=torch.bool)
        while searching.any():
            reduction = Reduction(
                problem, problem, point, Damping(shift, shift[:, None].expand_as(point.penalty))
            )
            direction, steps = self._direction(reduction, point)
            trial = evaluate(
                problem, *advance(point, direction, torch.ones_like(shift)), point.penalty
            )
            new, work = choose(searching, trial, new), work + steps * searching
            decreased = _size(trial) <= self.nu * state.recent.amax(1)
            searching = searching & ~decreased & (shift < state.number.to(shift.dtype) ** self.beta)
            shift = torch.where(searching, self.gamma * shift, shift)
        recent = torch.cat([_size(new)[:, None], state.recent[:, :-1]], 1)
        return PaperState(new, state.penalty, work, recent, state.number + 1)
