"""Systems ``D + W`` of a diagonal and a map that is diagonal in another basis."""

import torch
from torch import Tensor

from .batch import Apply, dot, norm, ratio, spread
from .krylov import KrylovResult, Limits, normalized

# The directions that are kept. Solves seldom take more steps, and each costs two vectors.
_WINDOW = 20


def alternating_solve(
    diagonal: Tensor, inverse: Apply, shift: Tensor, rhs: Tensor, limits: Limits
) -> tuple[KrylovResult, Tensor]:
    """Solve ``(diagonal + W) x = rhs``, given ``inverse = (W + shift)^-1``; also give ``W x``.

    This is the generalised conjugate residual method, preconditioned by that inverse on the right
    and by ``(diagonal + shift)^-1`` on the left: an accelerated alternating-direction iteration.
    A step costs one call of ``inverse`` and none of ``W``.
    """
    gain, excess = (diagonal + shift).reciprocal(), diagonal - shift
    r, scale = normalized(gain * rhs)
    x, first = torch.zeros_like(rhs), norm(r)
    running, iterations = first > 0, torch.zeros_like(first, dtype=torch.long)
    # Directions, and their orthonormal images.
    directions, images = rhs.new_empty(2, len(rhs), min(limits.max_iter, _WINDOW), rhs[0].numel())
    for step in range(limits.max_iter):
        y = inverse(r)
        y, image = (v.flatten(1)[:, None] for v in (y, gain * torch.addcmul(r, excess, y)))
        overlap = image @ images[:, :step].mT
        y, image = y - overlap @ directions[:, :step], image - overlap @ images[:, :step]
        unit, slot = ratio(running.to(r.dtype), norm(image))[:, None], step % _WINDOW
        y = torch.mul(unit, y[:, 0], out=directions[:, slot]).view(r.shape)
        image = torch.mul(unit, image[:, 0], out=images[:, slot]).view(r.shape)
        length = spread(dot(image, r), r)
        x.addcmul_(length, y)
        r.addcmul_(length, image, value=-1)
        iterations += running
        if limits.expired():
            break
        if (step + 1) % limits.stride == 0:
            running = running & (norm(r) > limits.tol * first)
            if not running.any():
                break
    residual = ratio(norm(r), first)
    # What is left has already been through the diagonal's half-step, so that comes free. W x is
    # from before it, where the recurrence knows it exactly.
    x, r = (x + r) * scale, r * scale
    weighed = rhs - diagonal * x - shift * r
    return KrylovResult(x, residual, iterations, residual <= limits.tol), weighed
