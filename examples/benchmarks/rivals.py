"""The solvers under test. Each takes a case, a parameter and a watch, and runs until stopped.

The splitting methods run as bare iterations on the library's own operators, proximal maps and
preconditioners, with no convergence tests. They start from the data, or from zero where the
data are no image, and their operator norms are free of charge.
"""

import itertools
import warnings
from unittest.mock import patch

import torch

import torch_alpdsn as alp
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op
from torch_alpdsn.linalg.bases import basis_for
from torch_alpdsn.linalg.batch import Space, add_all
from torch_alpdsn.problems.complete import paper_residual
from torch_alpdsn.problems.restore import RestorationTerms
from torch_alpdsn.solvers.alpdsn import controller
from torch_alpdsn.solvers.method import Iterate
from torch_alpdsn.solvers.point import evaluate
from torch_alpdsn.solvers.problem import Problem
from torch_alpdsn.solvers.reduction import Direction
from torch_alpdsn.solvers.rivals import sgs_admm
from torch_alpdsn.solvers.rivals.admm import Admm
from torch_alpdsn.solvers.rivals.primal_dual import Splitting
from torch_alpdsn.solvers.start import estimate
from torch_alpdsn.solvers.units import Units

from .cases import Completion, Restoration
from .timing import Watch

Case = Restoration | Completion

# Our run goes on to this residual, well past every target, and so also yields the optimum.
LONG_RUN_TOL = 3e-7


def ours(case: Case, watch: Watch) -> None:
    # The long run's tolerance may lie beyond what rounding allows.
    with warnings.catch_warnings(action="ignore", category=alp.ConvergenceWarning):
        _solve(case, watch)


def sweeps_alone(case: Case, _: float, watch: Watch) -> None:
    """Our method with no Newton steps of either kind."""
    choose = controller._next_kind
    with patch.object(
        controller, "_next_kind", lambda *given: choose(*given).clamp(max=controller.Kind.SWEEPS)
    ):
        ours(case, watch)


def _solve(case: Case, watch: Watch) -> None:
    if isinstance(case, Restoration):

        def look(result: alp.Result) -> None:
            watch(int(result.history[-1].work), lambda: case.objective(result.x))

        alp.restore(*case.arguments(), tol=LONG_RUN_TOL, callback=look)
    else:

        def look(result: alp.Result) -> None:
            watch(int(result.history[-1].work), lambda: float(result.pi_r))

        alp.complete(case.observed, case.mask, case.weight, corrections=0, tol=1e-13, callback=look)


def _posed(case: Case) -> tuple[Problem, Units, Iterate]:
    if isinstance(case, Restoration):
        job = RestorationTerms(
            case.b, case.A, case.bounds, case.transform, case.isotropic, False
        ).job(case.weight)
        pairs, space = job.pairs, job.space
    else:
        pairs = [
            (fn.SquaredError(case.observed), op.Mask(case.mask)),
            (fn.Linear(0.0), op.Identity()),
            (fn.TensorNuclearNorm(case.weight), op.Identity()),
        ]
        space = Space.of(case.observed)
    data = case.b if isinstance(case, Restoration) else case.observed
    units, x = (
        estimate(Problem(pairs, space), None)[0],
        data if data.shape == space.shape else space.zeros(),
    )
    return Problem(pairs, space), units, Iterate(x, (None,) * len(pairs), units.penalty)


def _value(case: Case, problem: Problem, iterate: Direction, penalty: torch.Tensor) -> float:
    if isinstance(case, Restoration):
        return case.objective(iterate.x)
    point = evaluate(problem, *iterate, penalty)
    # The same low-rank point that the library would report.
    x = (point.argument(2) - point.p[2]) / point.sigma(2)
    return float(paper_residual([f for f, _ in problem.terms], case.mask, x, point.p))


def admm(case: Case, penalty: float, watch: Watch) -> None:
    problem, units, start = _posed(case)
    watch.restart()
    method = Admm(penalty)
    state = method.init(problem, units, start, None)
    sweeper = method.sweeper(problem, units, state)
    while True:
        sweeper.sweep(method.relaxation)
        watch(sweeper.cost, lambda: _value(case, problem, sweeper.iterate(), state.penalty))


def admm_for_ct(case: Restoration, penalty: float, watch: Watch) -> None:
    """ADMM whose two CG steps start from the last unrelaxed image, and precondition by FFT.

    On CT that takes up to a fifth fewer products than the library's own form.
    """
    problem = _posed(case)[0]
    watch.restart()
    (misfit, A), *split = problem.terms
    basis, rho = basis_for("circular", problem.space, 2), problem.space.scalars(penalty)
    parts = [
        (rho if j else rho / rho, K.spectrum(basis).values)
        for j, (_, K) in enumerate(problem.terms)
    ]
    inverse, x = basis.inverse(0 * rho, parts), problem.space.zeros()
    # Each split variable and its scaled multiplier, and the linear system's residual.
    y, u = ([K.range.zeros() for _, K in split] for _ in range(2))
    r = A.adjoint(misfit.target)
    for count in itertools.count(2, 2):
        p, energy = None, None
        for _ in range(2):
            z = inverse(r)
            previous, energy = energy, torch.vdot(r.flatten(), z.flatten())
            p = z if p is None else z.addcmul_(energy / previous, p)
            q = A.normal(p).add_(add_all(K.normal(p) for _, K in split), alpha=penalty)
            length = energy / torch.vdot(p.flatten(), q.flatten())
            x.addcmul_(length, p)
            r.addcmul_(length, q, value=-1)
        for j, (f, K) in enumerate(split):
            before, v = y[j] - u[j], y[j].lerp(K.forward(x), Admm.relaxation).add_(u[j])
            y[j] = f.prox(v, 1 / penalty)
            u[j] = v - y[j]
            r.add_(K.adjoint(y[j] - u[j] - before), alpha=penalty)
        watch(count, lambda: case.objective(x))


def sgs(case: Completion, penalty: float, watch: Watch) -> None:
    problem, _, start = _posed(case)
    iterate, penalties = (
        Direction(start.x, (None, None, 0 * start.x)),
        torch.full_like(start.penalty, penalty),
    )
    watch.restart()
    for count in itertools.count(5, 5):
        iterate = sgs_admm.sweep(problem, iterate, penalties[:, 0], 5)
        watch(count, lambda iterate=iterate: _value(case, problem, iterate, penalties))


def primal_dual(kind: type, case: Restoration, _: float, watch: Watch) -> None:
    problem, units, start = _posed(case)
    method = kind()
    state = method.init(problem, units, start, None)
    split, carry = Splitting(problem, state.primal, state.dual), state.carry
    watch.restart()
    for count in itertools.count(1):
        carry = method.update(split, carry)
        watch(count, lambda x=carry.x: case.objective(x))
