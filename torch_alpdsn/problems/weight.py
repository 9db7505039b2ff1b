"""Choosing the weight from the data: a noise estimate, and a search on the estimated risk."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..linalg.bases import Cosine
from ..linalg.batch import Space, dot, norm, ratio, spread, total
from ..operators.base import Map
from ..solvers.result import Result

# Patches of this side give the noise level; this many of them are enough for 1%.
_PATCH, _MOST_PATCHES = 6, 40_000
# The calmest patches are this share of all, but no fewer than this.
_CALM_SHARE, _FEWEST_CALM = 0.03, 100
# Clean data count as having this much noise, relative to their size.
_LEAST_NOISE = 1e-4
# The search starts at this multiple of the noise that reaches a pixel, and walks by this factor.
_START, _STRIDE, _MOST_TRIALS = 0.3, 2.0, 12
# The divergence is a finite difference of this share of the noise level: large enough that loose
# solves can measure it.
_PERTURBATION = 0.3
# The error in A x overlooks detail that A hides, so its best weight is too large by about this.
_HIDDEN_DETAIL = 1.5


def _by_covariance(patches: Tensor, live: Tensor) -> Tensor:
    """Patches of an image fill few dimensions, so their smallest eigenvalues are the noise.

    Those are the longest tail whose mean is below its median (Chen, Zhu and Heng, 2015).
    """
    covariance = patches.mT @ patches / live.sum(1).clamp(min=1)[:, None, None]
    values = torch.linalg.eigvalsh(covariance).clamp(min=0)
    counts = torch.arange(1, values.shape[1] + 1, device=patches.device)
    means = values.cumsum(1) / counts
    return (means * (means <= values[:, counts // 2])).amax(1)


def _by_calm_patches(patches: Tensor, live: Tensor) -> Tensor:
    """The fine-scale energy of the patches with the least coarse-scale energy (Ponomarenko)."""
    coarse, fine = patches.square().tensor_split([patches.shape[2] // 2], dim=2)
    count = min(patches.shape[1], max(_FEWEST_CALM, int(_CALM_SHARE * patches.shape[1])))
    calm = coarse.sum(2).masked_fill(~live, torch.inf).topk(count, largest=False).indices
    return ratio(fine.mean(2).gather(1, calm).sum(1), live.gather(1, calm).sum(1).to(patches.dtype))


def noise_level(data: Tensor) -> Tensor:
    """Per sample, the deviation of white noise in ``(B, ..., H, W)``.

    Texture can only inflate an estimate, so this is the smaller of two.
    """
    planes = data.flatten(1, -3)
    rows, columns = (max(1, min(_PATCH, size // 2)) for size in planes.shape[-2:])
    if rows * columns == 1:
        return data.new_zeros(len(data))
    stride = max(1, int(math.sqrt(planes[0].numel() / _MOST_PATCHES)))
    patches = planes.unfold(2, rows, stride).unfold(3, columns, stride).flatten(1, 3)
    # Equal neighbours mean saturation or padding, where the noise has been cut off.
    ties = (patches.flatten(2).diff() == 0).to(data.dtype).mean(2)
    live = ties < 0.5
    basis = Cosine(Space.of(patches), 2)
    order = (basis.frequencies[0][:, None] + basis.frequencies[1]).flatten().argsort(stable=True)
    patches = basis.analyze(patches).flatten(2)[..., order[1:]] * live[..., None]
    return torch.minimum(_by_covariance(patches, live), _by_calm_patches(patches, live)).sqrt()


def choose_weight(
    solve: Callable[[Tensor, Tensor, Result | None], Result],
    data: Tensor,
    A: Map,
    domain: Space,
    pictorial: bool,
) -> tuple[Tensor, Result]:
    """The weight with the least estimated error in ``A x``, and a nearby solution.

    ``solve(data, weight, warm_start)`` gives a rough solution. Where the data are ``pictorial``,
    the risk is Stein's unbiased estimate; elsewhere their noise cannot be measured directly, and it
    is generalised cross-validation. Both take the degrees of freedom from one perturbed solve.
    """
    response = A.forward(domain.noise())
    seen = (response != 0).to(data.dtype)
    count, probe = total(seen), seen * Space.of(data).noise(1).sign()
    size = norm(data * seen) / count.clamp(min=1).sqrt()
    size = size.masked_fill(size == 0, 1)
    # The faintest measurements are mostly noise, which is close enough for a starting point.
    faint = (
        data.abs().masked_fill(seen == 0, torch.nan).flatten(1).nanmedian(1).values.nan_to_num(0)
        / 4
    )
    noise = torch.where(count == data[0].numel(), noise_level(data), faint) if pictorial else faint
    measured = (count == data[0].numel()) & pictorial
    noise = torch.maximum(noise, _LEAST_NOISE * size)
    start = _START * noise * norm(response) / math.sqrt(math.prod(domain.shape[1:]))
    step = _PERTURBATION * noise
    latest: list[Result] = []

    def risk(position: Tensor) -> Tensor:
        weight = start * _STRIDE**position
        warm: Sequence[Result | None] = latest or (None, None)
        latest[:] = map(solve, (data, data + spread(step, data) * probe), (weight, weight), warm)
        fit, moved = (A.forward(result._iterate.x) for result in latest)
        misfit, freedom = norm((fit - data) * seen) ** 2, dot(probe, moved - fit) / step
        validation = ratio(misfit, (count - freedom).clamp(min=0.02 * count) ** 2)
        return torch.where(measured, misfit + 2 * noise**2 * freedom, validation)

    # Walk downhill until the middle of three positions is lowest, then fit a parabola.
    zero = torch.zeros_like(start)
    here, below = risk(zero), risk(zero - 1)
    down = below < here
    way, position = 1 - 2 * down.to(zero.dtype), -down.to(zero.dtype)
    behind, middle = torch.where(down, here, below), torch.where(down, below, here)
    ahead, walking = behind, torch.ones_like(down)
    for _ in range(_MOST_TRIALS):
        ahead = torch.where(walking, risk(position + way * walking), ahead)
        walking = walking & (ahead < middle)
        if not walking.any():
            break
        behind, middle = torch.where(walking, middle, behind), torch.where(walking, ahead, middle)
        position = position + way * walking
    offset = ratio(behind - ahead, 2 * (behind + ahead - 2 * middle)).nan_to_num(0).clamp(-0.5, 0.5)
    weight = start * _STRIDE ** (position + way * offset) / (1 if A.isometry else _HIDDEN_DETAIL)
    return weight.nan_to_num(0), latest[0]
