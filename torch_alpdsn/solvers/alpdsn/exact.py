"""Newton steps with exact inverses: the proximal method of multipliers.

With the multipliers held, ``F_x`` is the gradient of a convex function of ``x``.
So a line search makes Newton's method converge from anywhere, and the penalties can grow until the
multipliers converge superlinearly. That needs a factorisation: such systems defeat Krylov steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...functions.jacobians import Jacobian
from ...linalg.batch import add_all, choose, dot, norm, ratio, spread
from ...linalg.krylov import Limits, conjugate_gradients
from ...linalg.symmetric import Symmetric
from ..method import Clock
from ..preconditioners.system import System
from ..problem import Dual, Problem
from ..reduction import Direction
from ..units import Units
from .equilibration import equilibrated

# The multipliers move once the distance left is this share of their own move, or after these steps.
_INEXACT, _MOST_STEPS = 0.3, 25
# A round of up to so many steps lets the next one reach this much further.
_GROWTH = ((1, 100.0), (4, 10.0), (_MOST_STEPS - 1, 3.0))
# The product of the two reaches is the systems' condition, which must stay this far from rounding.
_HEADROOM = 1e-3
_SEARCHES, _REFINEMENTS = 40, 20
# Below this residual, so many rounds without a gain end the exact steps.
NEAR, _IDLE = 1e-2, 15


@dataclass
class _Inner:
    """The minimisation over ``x``, for fixed multipliers, penalties and proximal centre."""

    problem: Problem
    start: Direction
    sigma: dict[int, Tensor]
    proximal: Tensor

    def dual(self, j: int, u: Tensor) -> tuple[Tensor, Jacobian | None]:
        f, z = self.problem.terms[j].f, self.start.z[j]
        if z is None:
            return f.gradient(u), None
        return f.resolve_conjugate(torch.addcmul(z, self.sigma[j], u), self.sigma[j])

    def state(
        self, x: Tensor, u: list[Tensor]
    ) -> tuple[list[Tensor], list[Jacobian | None], Tensor]:
        """Each term's ``p`` and Jacobian, and the gradient."""
        p, jacobians = map(list, zip(*map(self.dual, range(len(u)), u), strict=True))
        pulls = (K.adjoint(dual) for (_, K), dual in zip(self.problem.terms, p, strict=True))
        return p, jacobians, add_all([self.proximal * (x - self.start.x), *pulls])

    def system(self, u: list[Tensor], jacobians: list[Jacobian | None]) -> System:
        weights = []
        for j, ((f, _), jacobian) in enumerate(zip(self.problem.terms, jacobians, strict=True)):
            if jacobian is None:
                weights.append(f.hessian(u[j]))
            elif f.separable:
                weights.append(
                    Symmetric(self.sigma[j] * jacobian.map(lambda d: d, u[j].dtype).diagonal)
                )
            else:
                sigma = self.sigma[j]
                weights.append(jacobian.map(lambda d, s=sigma: spread(s, d) * d, u[j].dtype))  # type: ignore[misc]
        return System(self.problem.terms, weights, self.proximal, self.problem.space)

    def slope_along(
        self, u: list[Tensor], p: list[Tensor], d: Tensor, images: list[Tensor], first: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The derivative along ``d``, from its images and the ``first`` one, with no products."""
        terms, bend = self.problem.terms, dot(d, self.proximal * d)
        for j, (f, _) in enumerate(terms):
            if f.quadratic:
                bend = bend + dot(images[j], f.hessian(u[j])(images[j]))

        def slope(t: Tensor) -> Tensor:
            total = first + t * bend
            for j in self.problem.nonsmooth + self.problem.curved:
                moved = torch.addcmul(u[j], spread(t, u[j]), images[j])
                total = total + dot(self.dual(j, moved)[0] - p[j], images[j])
                if terms[j].f.smooth:
                    total = torch.where(terms[j].f.value(moved).isfinite(), total, torch.inf)
            return total.nan_to_num(torch.inf, torch.inf)

        return slope

    def departs(self, u: list[Tensor], p: list[Tensor], expected: list[Tensor]) -> Tensor:
        """Whether ``p`` left the linear model. If not, a further step finds only noise."""
        found = self.problem.space.scalars(0) > 0
        for j in self.problem.nonsmooth + self.problem.curved:
            size = norm(p[j]) + norm(self.sigma.get(j, 0) * u[j] * (p[j] != 0))
            found = found | (norm(p[j] - expected[j]) > 16 * torch.finfo(size.dtype).eps * size)
        return found

    def moves(self, x: Tensor, p: list[Tensor]) -> Tensor:
        """The squared moves of ``x`` and of the multipliers so far, in the method's own metric."""
        dual = self.problem.space.scalars(0)
        for j, z in enumerate(self.start.z):
            if z is not None:
                dual = dual + dot(p[j] - z, (p[j] - z) / self.sigma[j])
        return torch.stack([dot(x - self.start.x, self.proximal * (x - self.start.x)), dual], 1)


def line_search(slope: Callable[[Tensor], Tensor], first: Tensor) -> Tensor:
    """The step of at most 1 at which an increasing ``slope`` is nearly zero; ``first`` is at 0."""
    t = high = torch.ones_like(first)
    low, below, above = 0 * t, first, slope(t)
    searching = above > -1e-3 * first
    for count in range(_SEARCHES):
        if not searching.any():
            break
        # Secants are exact on a straight piece; halving on a log scale crosses the kinks.
        secant = low + (high - low) * ratio(below, below - above).nan_to_num(0.5)
        middle = torch.maximum(low, torch.maximum(secant, 1e-3 * high)).mul(high).sqrt()
        t = torch.where(searching, middle if count % 2 else secant, t)
        value = slope(t)
        searching = searching & ~((value.abs() <= -0.1 * first) & (t > 0))
        (low, below), (high, above) = choose(
            value < 0, ((t, value), (high, above)), ((low, below), (t, value))
        )
    return torch.where(searching, low, t)


class Round(NamedTuple):
    iterate: Direction
    reach: Tensor
    steps: Tensor


def needs_float64(reach: Tensor) -> Tensor:
    """Whether the systems have grown too ill-conditioned for float32, on a device with more."""
    limit = _HEADROOM / torch.finfo(torch.float32).eps
    single = reach.dtype == torch.float32 and reach.device.type != "mps"
    return (reach.prod(1) > limit / 2) & single


@dataclass
class Rounds:
    #: See `run_round`.
    reach: Tensor
    #: The rounds since the last gain, near the solution.
    idle: Tensor

    @property
    def spent(self) -> Tensor:
        """Whether rounding has stopped them. The other steps, which are gentler, then finish."""
        return self.idle >= _IDLE

    def after(self, ran: Tensor, best: Tensor, before: Tensor) -> "Rounds":
        """``best`` is the least residual, and ``before`` what it was before the last step."""
        idle = torch.where(best < 0.9 * before, 0, self.idle + (best < NEAR))
        noisy = ran & (best >= before) & (best < torch.finfo(best.dtype).eps ** (1 / 3))
        reach = torch.where(noisy[:, None], self.reach.sqrt(), self.reach)
        return Rounds(reach, torch.where(ran, idle, self.idle))


def _next_reach(reach: Tensor, steps: Tensor, moves: Tensor) -> Tensor:
    growth = torch.full_like(reach[:, 0], 1 / _GROWTH[-1][1])
    for most, factor in reversed(_GROWTH):
        growth = growth.masked_fill(steps <= most, factor)
    reach = reach * growth[:, None]
    # Once rounding limits the product, the side that still moves more gets more of it.
    excess = (reach.prod(1, keepdim=True) * torch.finfo(reach.dtype).eps / _HEADROOM).clamp(min=1)
    share = (moves / moves.sum(1, keepdim=True)).nan_to_num(0.5)
    return reach / excess ** (1 - share)


def _minimize(inner: _Inner, clock: Clock) -> tuple[Direction, Tensor, Tensor]:
    """Newton steps in ``x``, and then one move of the multipliers; the steps, and the moves."""
    problem, start = inner.problem, inner.start
    factorized, terms, x = problem.factorized, problem.terms, start.x
    assert factorized is not None
    u = [K.forward(x) for _, K in terms]
    p, jacobians, g = inner.state(x, u)
    steps = problem.space.scalars(0).long()
    running = steps == 0
    while True:
        inverse = factorized.invert(system := inner.system(u, jacobians))
        d = conjugate_gradients(system, -g, inverse.apply, Limits(1e-3, _REFINEMENTS, 1, 1)).x
        images, first = [K.forward(d) for _, K in terms], dot(g, d).clamp(max=0)
        length = line_search(inner.slope_along(u, p, d, images, first), first) * running
        x, *u = (
            choose(length > 0, torch.addcmul(a, spread(length, a), b), a)
            for a, b in zip((x, *u), (d, *images), strict=True)
        )
        expected = [
            dual + weight(image)
            for dual, weight, image in zip(p, system.weights, images, strict=True)
        ]
        p, jacobians, g = inner.state(x, u)
        bent = (length > 0) & inner.departs(u, p, expected)
        steps, d, moves = steps + running, -inverse.apply(g), inner.moves(x, p)
        running = running & bent & (-dot(g, d) > _INEXACT**2 * moves.sum(1))
        if not running.any() or steps.max() == _MOST_STEPS or clock.expired():
            break
    # One more step, of the linear model alone, takes the rounding of sigma * Kx out of p.
    settled = [
        None if f.smooth else p[j] + system.weights[j](K.forward(d))
        for j, (f, K) in enumerate(terms)
    ]
    near = ~running & (-dot(g, d) <= _INEXACT**2 * moves.sum(1))
    rough = tuple(
        None if z is None else choose(running, z, new) for z, new in zip(start.z, p, strict=True)
    )
    x, z = choose(near, (x + d * (not problem.curved), tuple(settled)), (x, rough))
    return Direction(x, z), steps, moves


def _by_the_dual(inner: _Inner, dual: Dual, clock: Clock) -> tuple[Direction, Tensor, Tensor]:
    """The same round on the dual problem, where ``x`` is the multiplier.

    The term on ``x`` then stays exact, so the steps carry many entries through its kinks at once.
    """
    x, z = inner.start
    (f, K), step = inner.problem.terms[dual.data], inner.proximal.reciprocal()
    y = f.gradient(K.forward(x)) if (given := z[dual.data]) is None else given
    if not inner.problem.terms[dual.prior].f.separable:
        step = spread(step.flatten(1).mean(1), x)
    # A smooth term has a strongly convex conjugate, which needs no proximal term.
    proximal = 0 * y if f.smooth else 1 / inner.sigma[dual.data]
    sigma = {1: step} if f.smooth else {0: proximal, 1: step}
    start = Direction(y, (None if f.smooth else K.forward(x), x))
    (y, (_, found)), steps, moves = _minimize(_Inner(dual.problem, start, sigma, proximal), clock)
    assert found is not None
    by_term = {dual.data: None if f.smooth else y, dual.prior: -K.adjoint(y)}
    return Direction(found, (by_term[0], by_term[1])), steps, moves.flip(1)


def run_round(
    problem: Problem, units: Units, start: Direction, reach: Tensor, clock: Clock
) -> Round:
    """``reach`` is ``(B, 2)``: by how much the proximal term is weakened, and the penalties raised.

    It is zero in the first round.
    """
    assert problem.factorized is not None
    scales = equilibrated(problem, problem.factorized, units)
    reach = torch.where(reach > 0, reach, scales.first.to(reach.dtype))
    sigma = {j: spread(reach[:, 1], row) * row for j, row in scales.rows.items()}
    inner = _Inner(problem, start, sigma, scales.columns / spread(reach[:, 0], start.x))
    dual = problem.dual
    iterate, steps, moves = _by_the_dual(inner, dual, clock) if dual else _minimize(inner, clock)
    return Round(iterate, _next_reach(reach, steps, moves), steps)
