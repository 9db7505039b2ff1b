"""The point to report, and how far from optimal it is."""

import enum
import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..kernels.variation import variation
from ..kernels.vectors import moments
from ..linalg.batch import choose, dot, norm, ratio
from .point import Face, Point
from .problem import Problem
from .units import Units

# The share of a size at which it enters a residual's denominator when nothing else is there:
# the precision's eps over this is the smallest tolerance that rounding lets every problem meet.
ROUNDING = {torch.float64: 1e-6, torch.float32: 1e-2}
# An objective below this share of the length times the largest force counts as zero.
_NEGLIGIBLE = {torch.float64: 1e-12, torch.float32: 1e-5}
# Terms that cancel at the optimum (a fit and its gradient, summands of the objective, the
# differences of a flat image) still count by this share of their size.
_CANCELLED = 1e-2
# The objective's error is known only to first order; this leaves room for the rest.
_MARGIN = 3
# An objective that is still falling may go on doing so for this many steps.
_STEPS_AHEAD = 4
# Iterate k enters the trailing mean with this weight over k, so the mean lags by a fifth of the
# run. A slow solve has about as far still to go, which one step would not show.
_TRAIL = 4
# While the force stays as it is, this share of the last slope still counts.
_MEMORY = 0.7
# Above this residual the active set is too far off for polishing to lower the objective.
_POLISHED_FROM = 0.02
# Beyond this multiple of its first estimate, x consists of directions that the data hardly see.
# Fainter ones may be left, whose force is below rounding.
_STRAYED = 5
# A violation whose pull on x is this much weaker than its operator's mean takes a long move, and
# large multipliers, to remove; and one below this share of its trailing mean is falling fast.
_FAINT, _FALLING = 8, 0.3
# Above this residual, a faint violation says nothing yet about the solution.
_SUSPECTED_FROM = 1e-3
# An iterate that runs off to infinity must not enlarge its own yardstick without limit.
_RUNAWAY = 1e2


class Polish(enum.Enum):
    """Whether the reported point may be polished. The last two give the same result."""

    NO = enum.auto()
    #: Wait for the device to learn whether any sample is near enough, and spare the work if not.
    UNLIKELY = enum.auto()
    LIKELY = enum.auto()


@dataclass
class Previous:
    """A trailing mean of the iterates, and what was reported of the last one."""

    x: Tensor
    objective: Tensor
    residual: Tensor
    slope: Tensor
    force: Tensor
    #: A trailing mean of the logarithm of `Assessment.violation`.
    violation: Tensor
    suspect: Tensor


@dataclass
class Assessment:
    x: Tensor
    objective: Tensor
    residual: Tensor
    #: The parts of the residual that a larger penalty lowers, over the part that it raises.
    imbalance: Tensor
    #: The objective's slope along recent steps, and the norm of the force.
    slope: Tensor
    force: Tensor
    #: The relative violation of the constraints under an operator, beyond rounding; and its root,
    #: where it may be a sign of multipliers that have far to grow.
    violation: Tensor
    doubt: Tensor
    #: Whether a small violation has ever been faint. Larger ones may cover it again later.
    suspect: Tensor

    def verified(self, tol: float) -> "Assessment":
        """With the doubt as its residual, where nothing else stands in the way of a claim."""
        doubted = torch.maximum(self.residual, self.doubt)
        return replace(self, residual=torch.where(self.residual <= tol, doubted, self.residual))

    def previous(self, x: Tensor, before: Previous | None, count: int) -> Previous:
        """What the next assessment needs of this one, which was of iterate number ``count``."""
        violation = (self.violation + torch.finfo(x.dtype).eps).log()
        if before is not None and count > _TRAIL:
            x = before.x.lerp(x, _TRAIL / count)
            violation = before.violation.lerp(violation, _TRAIL / count)
        return Previous(
            x, self.objective, self.residual, self.slope, self.force, violation, self.suspect
        )


def _values(
    problem: Problem,
    work: Problem,
    point: Point,
    x: Tensor,
    touching: Tensor,
    known: int | None = None,
) -> Tensor:
    """Each term's value at ``x``. Constraints, whose violation the residual covers, count as 0.

    Where ``K x`` lies outside a function's domain, its value at the proximal point stands in.
    """
    values = touching.clone()
    for j, (f, K) in enumerate(problem.terms):
        if f.indicator or j == known or (f.smooth and x is point.x):
            continue
        if (form := problem.form) and j == form.order[0] and variation.serves(x):
            values[:, j] = form.limits[:, 0] * variation(x, *form[2:])
            continue
        if f.smooth and not K.pointwise and work is not problem:
            # The data's operator is the costly one, and the small step to x needs few digits.
            image = point.u[j] + work.terms[j].K.forward((x - point.x).to(work.space.dtype))
        else:
            image = K.forward(x)
        value = f.value(image)
        values[:, j] = torch.where(value.isfinite(), value, touching[:, j])
    return values


def _report(
    problem: Problem, work: Problem, point: Point, touching: Tensor, polish: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The best feasible version of the iterate, and its terms' values. ``polish`` is per sample."""
    values_at = partial(_values, problem, work, point, touching=touching)
    direct = [j for j in problem.nonsmooth if problem.terms[j].K.identity]
    shaping = next((j for j in direct if not problem.terms[j].f.indicator), None)
    if shaping is None:
        x, known = problem.within_bounds(point.x), None
    else:
        # The proximal point is exactly sparse or of low rank, and its value is known.
        y = (point.argument(shaping) - point.p[shaping]) / point.sigma(shaping)
        x = problem.within_bounds(y)
        known = shaping if x is y or x.equal(y) else None
    values = values_at(x, known=known)
    if polish is None or (polished := work.preconditioner.polish(Face(problem, point))) is None:
        return x, values
    polished = problem.within_bounds(polished)
    other = values_at(polished)
    return choose(polish & (other.sum(1) <= values.sum(1)), (polished, other), (x, values))


def _unheard(point: Point) -> Tensor:
    """Per term, about the share of its value that its unopposed pull could still remove.

    A weak term may be ignored in the others' null space while the force is tiny against theirs.
    One factor is the force's part along the term's pull, which rounding noise hardly has.
    """
    whole, along = norm(point.force)[:, None], point.unopposed.abs()
    return ratio(whole, point.pulls).clamp(max=1) * ratio(along, point.pulls).clamp(max=1)


def assess(
    problem: Problem,
    work: Problem,
    units: Units,
    point: Point,
    before: Previous | None,
    polish: Polish,
) -> Assessment:
    """The relative KKT residual: the largest of four measures, which docs/method.md describes.

    ``work`` is the problem in the precision for increments.
    """
    rounding, root = ROUNDING[problem.space.dtype], units.gain.sqrt()
    extent = norm(point.x)
    length = extent.clamp(_CANCELLED * units.length, _RUNAWAY * units.length)
    touching, lagrangian, feasibility = [], torch.zeros_like(length), torch.zeros_like(length)
    violation, hidden, eps = feasibility, feasibility, torch.finfo(length.dtype).eps
    for j, (f, K) in enumerate(problem.terms):
        u, p = point.u[j], point.p[j]
        if f.smooth:
            touching.append(f.value(u))
            continue
        sigma = point.penalty[:, j]
        uu, pp, gg, pg, pu = moments(u, point.multiplier(j), p).unbind(1)
        if f.indicator or f.homogeneous:
            touching.append(torch.zeros_like(pu) if f.indicator else pu + pg / sigma)
        else:
            touching.append(f.value_given(u + point.slack(j), p))
        lagrangian = lagrangian - pg / sigma
        size = torch.minimum(uu.sqrt(), _RUNAWAY * root[:, j] * units.length)
        size = size + max(_CANCELLED, 10 * rounding) * root[:, j] * length
        miss = gg.sqrt() / sigma
        if f.indicator:
            # An infeasible constraint's multiplier grows until rounding hides the violation.
            if not K.identity:
                beyond = ratio((miss - 8 * eps * root[:, j] * length).relu(), size)
                faint = _FAINT * norm(K.adjoint(point.slack(j))) < root[:, j] * miss
                violation, hidden = (
                    torch.maximum(violation, beyond),
                    torch.maximum(hidden, beyond * faint),
                )
            miss = miss + eps * pp.sqrt() / sigma
        feasibility = torch.maximum(feasibility, ratio(miss, torch.where(size > 0, size, miss)))
    values = torch.stack(touching, 1)

    duals = (torch.stack([norm(p) for p in point.p], 1) * root).sum(1)
    pulls = torch.minimum(point.pulls.sum(1) + _CANCELLED * duals, _RUNAWAY * units.force)
    force = norm(point.force)
    stationarity = ratio(force, pulls + rounding * units.rounded_force(length))

    near = torch.maximum(stationarity, feasibility) < _POLISHED_FROM
    wanted = polish is Polish.LIKELY or (polish is Polish.UNLIKELY and near.any())
    x, reported = _report(problem, work, point, values, near if wanted else None)
    objective = reported.sum(1)
    gap = ((reported - values).sum(1) - lagrangian).abs()
    size = objective.abs() + _CANCELLED * reported.abs().sum(1)
    size = size + rounding * length * _CANCELLED * pulls
    negligible = _NEGLIGIBLE[length.dtype] * length * units.rounded_force(length)
    size = size + negligible
    # A function without a value leaves only the other measures.
    complementarity = ratio(_MARGIN * gap, size).nan_to_num(0)
    # Without curvature, the rounding of x shows in the objective to first order. Zero is then met.
    lost = (units.curvature == 0) & (reported.abs().sum(1) + gap < 8 * eps * length * units.force)
    complementarity, size = complementarity * ~lost, size.masked_fill(lost, torch.inf)
    ahead = [dot(_unheard(point), reported.abs() * problem.is_nonsmooth)]
    # The slope along an unknown direction, as long as the way that x has strayed.
    strayed = (extent - _STRAYED * units.length).relu() / math.sqrt(point.x[0].numel())
    ahead.append(torch.minimum(force * strayed, reported.abs().sum(1)))
    slope = torch.zeros_like(force)
    if before is not None:
        # On an ill-conditioned problem, a force near rounding can be worth following a long way.
        # Near an objective of zero it is all rounding, and only the objective's own fall tells.
        fall = (before.objective - objective).abs() * ratio(negligible, size)
        # A large fall delays convergence by a step, but must not pass for a blow-up.
        fall = torch.minimum(_STEPS_AHEAD * fall, before.residual * size / _MARGIN)
        # Slopes fall with the square of the force. A lower one is chance.
        expected = _MEMORY * before.slope * ratio(force, before.force).clamp(max=1).square()
        slope = torch.fmax(dot(point.force, point.x - before.x).abs(), expected)
        ahead += [slope, fall]
    descent = ratio(_MARGIN * torch.stack(ahead).amax(0), size).nan_to_num(0)
    residual = torch.stack([stationarity, feasibility, complementarity, descent]).amax(0)
    imbalance = (torch.maximum(feasibility, complementarity) / stationarity).nan_to_num(1)
    residual = residual.nan_to_num(torch.inf, torch.inf)
    # A violation that is still falling fast may be covering a slower one.
    covered = (
        torch.ones_like(near) if before is None else violation < _FALLING * before.violation.exp()
    )
    suspect = (hidden > 0) & (residual < _SUSPECTED_FROM)
    suspect = suspect if before is None else suspect | before.suspect
    doubt = torch.where(covered | suspect, violation, hidden).sqrt().nan_to_num(0)
    return Assessment(x, objective, residual, imbalance, slope, force, violation, doubt, suspect)
