"""The default method: cycles of sweeps to find the active set, then Newton steps.

Newton steps go on while they pass a nonmonotone test against the best residual. Otherwise the
method returns to the best point and sweeps again, with a cycle that narrows to plain ADMM.
"""

import os
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batch import choose, norm, ratio
from . import newton
from .method import Context, Iterate, Method, State
from .point import evaluate
from .preconditioners import Dense
from .problem import Problem
from .sweeps import Sweeper
from .system import Direction
from .units import Units, bounded, stiffness

K = dict(lo=0.1, hi=10, first=24, grow=1.5, longest=320, relax=1.8, bal=1.0, smooth=0.5, clamp=8, minc=3, kry=10, up=1.1, sup=0.35, big=2.0, floor=0.02, cost=1000, icost=100, inner=1, tail=1, th0=1, stall=0.5)
K.update(eval(os.environ.get("KK", "{}")))
_LEVELS = 8


class Plan(NamedTuple):
    newton: int
    #: Work in the data's precision rather than float32.
    full: int
    dense: int
    #: The most sweeps of a cycle or Krylov steps of a Newton step.
    length: int
    inner: int
    #: Return to the best point first.
    retreat: int


@dataclass
class HybridState(State):
    in_newton: Tensor
    #: Where sweeps resume if Newton fails, and the residual there.
    refuge: tuple[Tensor, tuple[Tensor | None, ...]]
    reference: Tensor
    misses: Tensor
    cycles: Tensor
    failures: Tensor
    wait: Tensor
    boldness: Tensor
    krylov: Tensor
    inner: Tensor
    swing: Tensor
    stalls: Tensor
    inexact: Tensor


class Alpdsn(Method[HybridState]):
    name = "alpdsn"
    default_max_iter = 2000
    patience = 200
    polishes = True

    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> HybridState:
        point = evaluate(problem, start.x, start.z, newton.PENALTY_SHARE * start.penalty)
        ones = problem.space.scalars(1)
        zero = torch.zeros_like(ones, dtype=torch.long)
        return HybridState(
            point, start.penalty, zero, zero > 0, (point.x, point.z), ones * torch.inf, zero, zero, zero,
            zero + K["minc"], ones * K["th0"], zero + K["kry"], zero + K["inner"], ones, zero, zero > 0,
        )

    def label(self, plan: tuple[int, ...]) -> str:
        return "newton" if Plan(*plan).newton else "sweeps"

    def plan(self, problem, units, state, residual, context):
        s, was = state, state.in_newton
        length = (K["first"] * K["grow"] ** s.cycles.clamp(max=30).to(residual.dtype) / _LEVELS).round().clamp(max=K["longest"] // _LEVELS).long() * _LEVELS
        # Newton: the nonmonotone test.
        better = residual < 0.9 * s.reference
        misses = torch.where(better | ~was, 0, s.misses + 1)
        retreat = was & ((misses > 12 + 6 * s.failures) | (residual > 1e3 * s.reference))
        failures = s.failures + retreat
        # Sweeps: what the last cycle's rate promises.
        rate = (s.reference / residual).log().clamp(min=1e-3)
        remaining = length * (residual / context.tol).log() / rate
        wait = torch.where(retreat, failures, s.wait - (~was & (s.cycles > 0)).long())
        begin = ~was & (wait <= 0) & (remaining > torch.where(s.inexact, K["icost"], K["cost"]))
        stalled = ~was & (residual > 0.9 * s.reference)
        keep = better | ~was
        in_newton = (was & ~retreat) | begin
        state = replace(
            s, in_newton=in_newton, misses=misses, failures=failures, wait=wait,
            refuge=choose(keep & in_newton, (s.point.x, s.point.z), s.refuge),
            reference=torch.where(keep, residual, s.reference),
            boldness=torch.where(begin, K["th0"], s.boldness),
            krylov=torch.where(retreat, (2 * s.krylov).clamp(max=1000), s.krylov),
            swing=torch.where(stalled & (s.cycles > 2), 0.7 * s.swing, s.swing),
            stalls=s.stalls + stalled,
        )
        soft = stiffness(problem, units, s.penalty) < 1e-4 * units.curvature * torch.where(in_newton, state.boldness, 1)
        full = soft | (failures > 1) | torch.where(in_newton, state.boldness > 300, residual < 2e-6) | (not context.single_fits)
        size = problem.space.zeros()[0].numel()
        dense = in_newton & ((size <= 300) | (failures > 0) | (state.krylov > 100))
        rows = [in_newton, full, dense, torch.where(in_newton, state.krylov, length), state.inner * ~in_newton, retreat]
        return state, torch.stack([row.long() for row in rows], 1)

    def step(self, problem, units, state, plan, count, context):
        row = Plan(*plan)
        if row.newton:
            return self._newton(problem, units, state, row)
        if row.retreat:
            state = replace(state, point=evaluate(problem, *state.refuge, state.point.penalty))
        return self._cycle(problem, units, state, row, context)

    def _newton(self, problem: Problem, units: Units, s: HybridState, plan: Plan) -> HybridState:
        work = problem.in_precision(bool(plan.full))
        preconditioner = work.preconditioner
        if (plan.dense or isinstance(preconditioner, Dense)) and problem.dense is not None:
            work, preconditioner = problem, problem.dense
        metric = newton.damping(problem, units, s.penalty, s.boldness)
        step = newton.newton_step(problem, work, preconditioner, s.point, metric, s.krylov, plan.length)
        factor = torch.where(step.growth < 1.2, K["up"], 1 / K["up"])
        factor = torch.where(step.surprise < K["sup"], K["big"], factor)
        factor = torch.where(step.length < 1, 0.5, factor)
        short = step.krylov.residual > K["stall"]
        krylov = torch.where(short, (s.krylov * 3 // 10 * 5).clamp(max=1000), s.krylov)
        self.debug = f"th {s.boldness[0]:.1f} g {step.growth[0]:.2f} sur {step.surprise[0]:.2f} len {step.length[0]} cg {step.krylov.iterations[0]} {step.krylov.residual[0]:.2f}"
        return replace(s, point=step.point, work=s.work + step.krylov.iterations, boldness=(s.boldness * factor).clamp(0.1, 1e6), krylov=krylov)

    def _cycle(self, problem: Problem, units: Units, s: HybridState, plan: Plan, context: Context) -> HybridState:
        work = problem.in_precision(bool(plan.full))
        sweeper = Sweeper(problem, work, s.point, s.inner, plan.inner, recycle=True)
        cycled = torch.zeros_like(s.penalty)
        cycled[:, problem.nonsmooth] = 1
        factors = [K["lo"] * (K["hi"] / K["lo"]) ** (k / (_LEVELS - 1 - K["tail"])) for k in range(_LEVELS - K["tail"])] + [1] * K["tail"]
        center = s.penalty
        for factor in factors:
            penalty = center * factor ** (cycled * s.swing[:, None])
            sweeper.tune(penalty, stiffness(problem, units, penalty))
            last = factor is factors[-1]
            for k in reversed(range(plan.length // _LEVELS)):
                sweeper.sweep(1.0 if last and k == 0 else K["relax"])
            center = torch.where(cycled > 0, center, sweeper.penalty)
            if context.clock.expired():
                break
        x, z = sweeper.iterate()
        balance = center / 2
        for j in problem.nonsmooth:
            moved = norm(sweeper.u[j] - s.point.u[j])
            wish = ratio(norm(z[j] - s.point.multiplier(j)), moved * center[:, j]) * K["bal"]
            wish = torch.where(moved > 0, wish, 1).nan_to_num(1)
            balance[:, j] = center[:, j] * (wish ** K["smooth"]).clamp(1 / K["clamp"], K["clamp"])
        top = (balance * units.gain * cycled).amax(1, keepdim=True)
        for j in problem.nonsmooth:
            if problem.terms[j].f.indicator:
                balance[:, j] = torch.maximum(balance[:, j], K["floor"] * ratio(top[:, 0], units.gain[:, j]))
        penalty = bounded(units, balance)
        self.debug = f"len {sweeper.count} rho {center[0].tolist()}"
        point = evaluate(problem, x, z, newton.PENALTY_SHARE * penalty)
        return replace(s, point=point, penalty=penalty, work=s.work + max(sweeper.count, sweeper.applications), cycles=s.cycles + 1, inexact=s.inexact | (not sweeper.inverse.exact))
