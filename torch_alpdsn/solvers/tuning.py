"""The constants of the default method that depend on what a proximal map costs."""

from dataclasses import dataclass

from .problem import Problem


@dataclass(frozen=True)
class Tuning:
    #: Sweeps in the first cycle, and the number of values that the penalty takes in a cycle.
    first_cycle: int
    levels: int
    #: The range of the penalty in a cold start's first cycle, and in all others, about its centre.
    opening: tuple[float, float]
    swing: tuple[float, float]
    #: Cycles before Newton may start, and whether it then starts whatever the sweeps' rate.
    warm_up: int
    eager: bool
    #: Newton's first boldness, and its growth after an ordinary and a well-predicted step.
    boldness: float
    creep: float
    leap: float
    #: The Krylov solve ends when its residual has fallen by ``forcing``, or after ``krylov`` steps.
    forcing: float
    krylov: int
    #: It takes steps in runs of this many: fewer do not repay a Newton step's overhead.
    krylov_stride: int
    #: The boldness up to which the Krylov solve can run in float32.
    single_boldness: float
    #: Bounds hold with at most this multiple of the data's curvature, so that the spectral map
    #: alone can precondition; ``None`` sets no limit.
    bound_stiffness: float | None


# Entrywise and grouped maps have kinks everywhere: each Newton step crosses some, and boldness
# that grows faster than this diverges on CT. Sweeps are cheap, so they take the first stretch.
KINKED = Tuning(
    first_cycle=32,
    levels=8,
    opening=(0.2, 8.0),
    swing=(0.125, 8.0),
    warm_up=3,
    eager=False,
    boldness=4.0,
    creep=1.1,
    leap=2.0,
    forcing=0.2,
    krylov=16,
    krylov_stride=8,
    single_boldness=300.0,
    bound_stiffness=None,
)
# Spectral maps cost a factorisation each but are smooth once the rank is right. The opening raises
# the penalty from very low, so that the rank climbs to its final value instead of falling to it.
SPECTRAL = Tuning(
    first_cycle=32,
    levels=32,
    opening=(0.02, 1.0),
    swing=(0.2, 4.0),
    warm_up=1,
    eager=True,
    boldness=30.0,
    creep=2.0,
    leap=4.0,
    forcing=0.03,
    krylov=40,
    krylov_stride=5,
    single_boldness=1e6,
    bound_stiffness=10.0,
)


def tuning_for(problem: Problem) -> Tuning:
    """Spectral where, bounds aside, every nonsmooth term is."""
    nonsmooth = (problem.terms[j] for j in problem.nonsmooth)
    shaping = [f for f, K in nonsmooth if f.factorizes or not (f.indicator and K.identity)]
    return SPECTRAL if shaping and all(f.factorizes for f in shaping) else KINKED
