"""MRI from radial spokes, with torchkbnufft's non-uniform FFT as the operator."""

import torch
import torchkbnufft
from skimage import data, transform

import torch_alpdsn as alp
from torch_alpdsn import operators as op

SIDE, SPOKES = 48, 24
truth = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE)))
truth = truth.to(torch.complex64)[None, None]
radius = (torch.arange(2 * SIDE) / SIDE - 1) * torch.pi
turn = torch.arange(SPOKES)[:, None] * torch.pi / SPOKES
points = torch.stack([radius * turn.sin(), radius * turn.cos()]).flatten(1)

nufft, back = torchkbnufft.KbNufft((SIDE, SIDE)), torchkbnufft.KbNufftAdjoint((SIDE, SIDE))
matrices = torchkbnufft.calc_tensor_spmatrix(points, (SIDE, SIDE))
A = op.Custom(
    lambda x: nufft(x, points, matrices, norm="ortho"),
    lambda y: back(y, points, matrices, norm="ortho"),
)
torch.manual_seed(0)
b = A(truth) + 0.002 * torch.randn_like(A(truth))

result = alp.restore(b, A, weight=0.001, isotropic=True, tol=1e-2)
error = float((result.x - truth).norm() / truth.norm())
assert error < 0.15
print(f"{error:.1%} off from {SPOKES} spokes, {result.status[0]}")
