"""The constants of the default method that depend on the kind of problem."""

from dataclasses import dataclass, replace

from ..problem import Problem


@dataclass(frozen=True)
class Rhythm:
    """How the penalty moves within a cycle of sweeps, and from one cycle to the next."""

    #: Sweeps in the first and second cycle, and the values that the penalty takes in a cycle.
    lengths: tuple[int, int]
    levels: int
    #: The range of the penalty in a cold start's first cycle, and in all others, about its centre.
    opening: tuple[float, float]
    swing: tuple[float, float]
    #: The centre tends to this multiple of the ratio of the multiplier's travel to its argument's.
    balance: float = 2.0
    #: An inactive constraint keeps this share of the stiffest penalty, in case it becomes active.
    constraint_floor: float = 0.02
    #: The levels of a cold start's first cycle whose travel says more of the start than of the
    #: problem, and is not counted.
    settling: int = 0


@dataclass(frozen=True)
class Tuning:
    rhythm: Rhythm
    #: Cycles before Newton may start, and whether a sweep factorises matrices.
    warm_up: int
    spectral: bool
    #: Newton's first boldness, and its growth after a well-predicted step.
    boldness: float
    leap: float
    #: The Krylov solve ends when its residual has fallen by ``forcing``, or after ``krylov`` steps.
    forcing: float
    krylov: int
    #: It takes steps in runs of this many: fewer do not repay a Newton step's overhead, or its
    #: waits for the device.
    krylov_stride: int
    #: The boldness up to which the Krylov solve can run in float32.
    single_boldness: float


# Entrywise and grouped maps have kinks everywhere, and each Newton step crosses some, so steps are
# short and solves loose. Sweeps are cheap, so they take the first stretch.
KINKED = Tuning(
    Rhythm(lengths=(32, 24), levels=8, opening=(0.4, 7.0), swing=(0.125, 8.0)),
    warm_up=4,
    spectral=False,
    boldness=4.0,
    leap=2.0,
    forcing=0.2,
    krylov=16,
    krylov_stride=16,
    single_boldness=300.0,
)
# Grouped maps reach a rough solution in half the sweeps.
GROUPED = replace(KINKED, rhythm=replace(KINKED.rhythm, lengths=(16, 24)))
# Spectral maps cost a factorisation each but are smooth once the rank is right, so steps are long
# and solves tight. The opening raises the penalty from very low, so that the rank climbs to its
# final value instead of falling to it.
SPECTRAL = Tuning(
    Rhythm(lengths=(32, 32), levels=32, opening=(0.02, 1.0), swing=(0.2, 4.0)),
    warm_up=1,
    spectral=True,
    boldness=1000.0,
    leap=1.5,
    forcing=0.015,
    krylov=40,
    krylov_stride=2,
    single_boldness=3e4,
)
# Linearised sweeps are lightly damped. A wide swing, or a bound that is much softer than the data,
# sets them oscillating; and they start further from the solution.
LINEARIZED = Rhythm(
    lengths=(32, 48),
    levels=8,
    opening=(0.25, 2.5),
    swing=(0.4, 3.0),
    balance=1.5,
    constraint_floor=0.2,
    settling=4,
)
# With two passes a sweep, the nonsmooth terms settle sooner and need less of a swing.
TWO_PASS = replace(LINEARIZED, lengths=(24, 24), swing=(0.4, 2.0))


def tuning_for(problem: Problem) -> Tuning:
    """Spectral or grouped where, bounds aside, every nonsmooth term is."""
    nonsmooth = (problem.terms[j] for j in problem.nonsmooth)
    shaping = [f for f, K in nonsmooth if f.factorizes or not (f.indicator and K.identity)]
    if shaping and all(f.factorizes for f in shaping):
        return SPECTRAL
    return GROUPED if shaping and all(f.grouped for f in shaping) else KINKED
