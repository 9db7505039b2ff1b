"""Low-rank tensor completion, with the tensor nuclear norm and its rank correction."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Unpack

import torch
from torch import Tensor

from .._checks import as_tensor, positive, require_broadcast, unmasked, whole_number
from ..functions import Function, Linear, SquaredError, TensorNuclearNorm
from ..functions.correction import rank_correction
from ..functions.parameters import Parameter, per_sample, scalars_like
from ..linalg.batch import Space, norm, total
from ..operators import Identity, Mask
from ..solvers.result import Result, Status
from ..solvers.rivals.sgs_admm import SgsAdmm
from .calls import Steps, solving
from .common import Options, working_data
from .job import METHODS, Job
from .restore import Bounds, box
from .stages import Stages

# The paper's rho_1: the default weight suits noise of about this share of the data's size.
_RELATIVE_NOISE = 0.005


@dataclass(frozen=True)
class CompletionResult(Result):
    """A :class:`Result` with the ``weight`` that was used and the paper's residual ``pi_r``."""

    weight: Tensor
    #: ``weight * F(x_m)``, the slope that the last round subtracted.
    correction: Tensor = field(repr=False)
    _measure: Callable[[], Tensor] = field(repr=False)

    @cached_property
    def pi_r(self) -> Tensor:
        """Per sample, the paper's KKT residual. Reading it costs one t-SVD."""
        with torch.no_grad():
            return self._measure()


def paper_residual(
    functions: list[Function], seen: Tensor, x: Tensor, p: tuple[Tensor, ...]
) -> Tensor:
    """``max(pi_d, pi_u, pi_w, pi_y)`` with ``m = 1``.

    The dual variable ``v`` is taken from the dual constraint on the observed entries, so that
    ``pi_u`` measures those and ``pi_d`` the others.
    """
    error, _, spectral, *bounds = functions
    slope, y, held = p[1], p[2], p[3] if bounds else torch.zeros_like(x)
    rest, target = slope + y + held, -error.gradient(torch.zeros_like(x))
    parts = [
        norm(rest * ~seen) / (1 + norm(slope)),
        norm((rest + x - target) * seen) / (1 + norm(target)),
        norm(y - spectral.conjugate().prox(y + x)) / (1 + norm(y) + norm(x)),
        *(norm(x - f.prox(x + held)) / (1 + norm(x) + norm(held)) for f in bounds),
    ]
    return torch.stack(parts).amax(0)


def default_weight(data: Tensor, seen: Tensor) -> Tensor:
    """The paper's rule, ``rho_1 |y| sqrt(2 log((n1 + n2) n3) / (min(n1, n2) n3))``."""
    n3, n1, n2 = data.shape[1:]
    size = norm(data.nan_to_num(0, 0, 0) * seen)
    return _RELATIVE_NOISE * size * math.sqrt(2 * math.log((n1 + n2) * n3) / (min(n1, n2) * n3))


def _seen(data: Tensor, mask: Any) -> Tensor:
    if mask is None:
        return ~data.isnan()
    mask = as_tensor("mask", mask).detach().to(data.device)
    require_broadcast("mask", mask, tuple(data.shape))
    if mask.dtype != torch.bool and ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            "mask has values other than 0 and 1. Give True where an entry is observed."
        )
    return mask.bool().expand(data.shape)


@solving
def complete(
    observed: Tensor,
    mask: Tensor | None = None,
    weight: Parameter | None = None,
    bounds: Bounds = None,
    corrections: int = 1,
    *,
    q: float = 2.0,
    e: float = 0.05,
    **options: Unpack[Options],
) -> Steps[CompletionResult]:
    """Minimise ``0.5 |mask (x - observed)|^2 + weight (|x|_TNN - <F(x_m), x>)`` within bounds.

    The first round has ``F = 0``; each of the ``corrections`` rounds takes ``x_m`` from the last.

    Args:
        observed: ``(B, n3, n1, n2)``; a colour image's channels are its tubes. Entries outside the
            mask are ignored.
        mask: True where observed, broadcast against ``observed``. ``None`` takes NaN as missing.
        weight: A number or one for each sample. ``None`` takes it from the data.
        bounds: ``(lower, upper)``, as for :func:`restore`.
        corrections: The rounds of CTNN; 0 gives the plain TNN estimate.
        q, e: ``F`` maps each Fourier slice's singular values by ``phi(s / s_max)``, with
            ``phi(t) = (1 + e^q) t^q / (t^q + e^q)``.
        **options: As for :func:`restore`. ``max_iter`` bounds each round, ``max_time`` them all.
    """
    observed, hidden = unmasked(observed)
    data, dtype = working_data("observed", observed)
    if data.ndim != 4 or data.is_complex():
        raise ValueError(
            f"observed is {data.dtype} of shape {tuple(data.shape)}. Give a real (B, n3, n1, n2); "
            "a matrix is observed[None, None]."
        )
    rounds, e = 1 + whole_number("corrections", corrections, 0), positive("e", e)
    if positive("q", q) < 1:
        raise ValueError(f"q must be at least 1, so that the correction has a derivative; got {q}.")
    seen = _seen(data, mask)
    seen = seen if hidden is None else seen & ~hidden.to(seen.device)
    data = data.masked_fill(~seen, 0)
    weights = scalars_like(
        default_weight(data, seen) if weight is None else per_sample("weight", weight), data
    )
    require_broadcast("weight", weights, tuple(data.shape))
    limits, space = box(bounds, tuple(data.shape)), Space.of(data)
    failed = [
        Status.RUNNING if any_seen else Status.NOTHING_OBSERVED
        for any_seen in (total(seen) > 0).tolist()
    ]
    stages, correction = Stages(options), space.reshaped(1, 1, 1).zeros()
    for remaining in reversed(range(rounds)):
        pairs = [
            (SquaredError(data), Mask(seen)),
            (Linear(-correction), Identity()),
            (TensorNuclearNorm(weights), Identity()),
            *limits,
        ]

        def present(
            result: Result, pairs: list[Any] = pairs, correction: Tensor = correction
        ) -> Result:
            measure = partial(
                paper_residual, [f for f, _ in pairs], seen, result.x.detach(), result.multipliers
            )
            return CompletionResult(
                **vars(result),
                weight=weights.detach().flatten().expand(len(data)),
                correction=correction.detach(),
                _measure=measure,
            )

        job = Job(pairs, space, present, failed=failed, methods=METHODS | {SgsAdmm.name: SgsAdmm})
        result = stages.last = yield stages.next(job)
        if stages.stopped or not remaining:
            break
        correction = weights * rank_correction(result.x, float(q), e)
    assert isinstance(result, CompletionResult)
    return dataclasses.replace(result, x=result.x.to(dtype))
