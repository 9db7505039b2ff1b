"""Symmetric Gauss-Seidel ADMM on the dual of tensor completion, the paper's rival there."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import positive, whole_number
from ...linalg.batch import spread
from ..method import Context, Iterate, Method, State
from ..point import evaluate
from ..problem import Problem
from ..reduction import Direction
from ..units import Units

_MULTIPLIER_STEP = (1 + math.sqrt(5)) / 2 - 1e-3


@dataclass
class SgsAdmm(Method[State]):
    """For the terms of ``complete``: masked error, a linear term, the TNN and perhaps a box.

    The dual has one block for each of the error (``v``), the box (``w``) and the norm (``y``),
    tied by ``v + slope + y + w = 0`` with the multiplier ``x``. A sweep updates ``v, w, v`` and
    then ``y``. ``penalty`` is the paper's sigma; ``None`` takes it from the data's scale.
    """

    penalty: float | None = None
    check_every: int = 10

    name = "sgs-admm"
    default_max_iter = 5_000
    patience = 1_000

    def __post_init__(self) -> None:
        self.stride = whole_number("check_every", self.check_every, 1)

    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> State:
        if self.penalty is None:
            inverse = units.penalty[:, problem.nonsmooth[:1]]
        else:
            inverse = torch.full_like(units.penalty[:, :1], 1 / positive("penalty", self.penalty))
        return State.at(problem, start, inverse.expand_as(units.penalty))

    def step(
        self,
        problem: Problem,
        units: Units,
        state: State,
        plan: tuple[int, ...],
        count: int,
        context: Context,
    ) -> State:
        x, z = sweep(problem, Direction(state.point.x, state.point.z), state.penalty[:, 0], count)
        return State(evaluate(problem, x, z, state.penalty), state.penalty, state.work + count)


def sweep(problem: Problem, start: Direction, inverse_penalty: Tensor, count: int) -> Direction:
    (error, mask), *linear = (problem.terms[j] for j in problem.smooth)
    spectral, *boxes = (problem.terms[j].f for j in problem.nonsmooth)
    x, zeros = start.x, problem.space.zeros()
    y, *held = (z for z in start.z if z is not None)
    rho = spread(inverse_penalty, x)
    share = mask.forward(zeros + 1) / (1 + rho)
    slope, target = sum((f.gradient(zeros) for f, _ in linear), zeros), -error.gradient(zeros)
    for _ in range(count):
        scaled, misfit, others = rho * x, rho * (x - target), slope
        for k, box in enumerate(boxes):
            rest = slope + y
            v = share * (misfit - rest - held[k])
            held[k] = box.resolve_conjugate(scaled - rest - v, rho)[0]
            others = slope + held[k]
        others = torch.addcmul(others, share, misfit - others - y)
        y = spectral.resolve_conjugate(scaled - others, rho)[0]
        x = torch.addcmul(x, -_MULTIPLIER_STEP / rho, others + y)
    found = dict(zip(problem.nonsmooth, (y, *held), strict=True))
    return Direction(x, tuple(found.get(j) for j in range(len(problem.terms))))
