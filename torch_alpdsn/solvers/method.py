"""The interface between the shared loop and a method."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..linalg.compiling import Compiler
from .assessment import Assessment
from .point import Multipliers, Point, evaluate
from .problem import Problem
from .units import Units


class Clock:
    """Time since the start of a solve, which callbacks do not count towards."""

    def __init__(self, limit: float | None) -> None:
        self.limit, self.origin = limit, time.perf_counter()

    def elapsed(self) -> float:
        return time.perf_counter() - self.origin

    def expired(self) -> bool:
        return self.limit is not None and self.elapsed() >= self.limit

    def remaining(self) -> float | None:
        """A limit for a later solve; positive, so that it still reports its starting point."""
        return None if self.limit is None else max(self.limit - self.elapsed(), 1e-9)

    def rewind(self, to: float) -> None:
        self.origin = time.perf_counter() - to


@dataclass
class Iterate:
    """Where a method starts or stands: ``x``, the multipliers and the sweeps' penalties."""

    x: Tensor
    z: Multipliers
    penalty: Tensor
    #: What the last backward pass found, which it writes here for the next one to start from.
    adjoint: Tensor | None = None


@dataclass
class State:
    """A method's state. Every tensor in it has the batch as dimension 0."""

    point: Point
    penalty: Tensor
    #: Sweeps and Krylov steps so far.
    work: Tensor

    @staticmethod
    def at(problem: Problem, start: Iterate, penalty: Tensor) -> "State":
        work = torch.zeros(len(problem), dtype=torch.long, device=problem.space.device)
        return State(evaluate(problem, start.x, start.z, penalty), penalty, work)


@dataclass(frozen=True)
class Context:
    """What the loop tells a method."""

    tol: float
    clock: Clock
    #: Whether float32 has the range for this problem.
    single_fits: bool
    warm: bool
    compiler: Compiler | None = None


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """One method. Samples whose ``plan`` rows are equal take their next step together."""

    name: str
    default_max_iter: int
    #: The iterations that one ``step`` takes, between two tests for convergence.
    stride = 1
    #: Iterations without progress after which a sample counts as stalled.
    patience: int
    polishes = False

    @abstractmethod
    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> S: ...

    def plan(
        self, problem: Problem, units: Units, state: S, report: Assessment, context: Context
    ) -> tuple[S, Tensor]:
        """Take note of the residual, and describe each sample's next step by a row of integers."""
        return state, torch.zeros_like(state.work)[:, None]

    def patience_of(self, state: S) -> Tensor | int:
        return self.patience

    def label(self, plan: tuple[int, ...]) -> str:
        return self.name

    @abstractmethod
    def step(
        self,
        problem: Problem,
        units: Units,
        state: S,
        plan: tuple[int, ...],
        count: int,
        context: Context,
    ) -> S:
        """Take ``count`` iterations."""
