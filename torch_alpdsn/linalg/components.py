"""Connected components of a pixel grid, in torch alone."""

import math

import torch
from torch import Tensor

# Merging rounds before the first test for completion; natural images need no more.
_FIRST_ROUNDS = 3


def label(links: Tensor, dims: int) -> Tensor:
    """Label the components of a grid with ``dims`` axes, as one flat tensor of pixel count.

    ``links`` is boolean, ``(..., dims, *grid)``: whether each pixel is joined to its successor
    along each axis, wrapping round at the end. Labels are below the pixel count.
    """
    along = links.unbind(-dims - 1)
    # Runs along the last axis are labelled by one cumulative sum; only their links remain.
    starts = ~along[-1].roll(1, -1)
    starts[..., 0] = True
    runs = (starts.flatten().cumsum(0) - 1).view(starts.shape)
    tails = [runs[..., -1]]
    heads = [runs[..., -1] + along[-1][..., -1] * (runs[..., 0] - runs[..., -1])]
    for axis, joined in zip(range(-dims, -1), along, strict=False):
        tails.append(runs)
        heads.append(runs + joined * (runs.roll(-1, axis) - runs))
    a, b = (torch.cat([part.flatten() for part in parts]) for parts in (tails, heads))
    parent = torch.arange(runs.numel(), device=links.device)
    jumps = max(1, math.ceil(math.log2(max(starts.shape[-dims:]))))
    rounds = 0
    while rounds < _FIRST_ROUNDS or not torch.equal(a, b):
        parent.scatter_reduce_(0, torch.maximum(a, b), torch.minimum(a, b), "amin")
        for _ in range(jumps):
            parent = parent.index_select(0, parent)
        a, b = parent.index_select(0, a), parent.index_select(0, b)
        jumps, rounds = max(2, jumps // 2), rounds + 1
    for _ in range(2):
        parent = parent.index_select(0, parent)
    return parent.index_select(0, runs.flatten())
