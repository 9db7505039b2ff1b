"""Linear operators: modules with exact adjoints, acting on batches."""

from .algebra import Stack
from .base import LinearOperator
from .blur import Blur, gaussian_kernel
from .cone import ConeBeam
from .custom import Custom, check_adjoint
from .fbp import fbp
from .fourier import MaskedFourier
from .gradient import Gradient
from .matrix import Matrix, TProduct
from .pointwise import Identity, Mask, Sampling
from .radon import FanBeam, Radon
from .wavelet import Wavelet

__all__ = [
    "Blur",
    "ConeBeam",
    "Custom",
    "FanBeam",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "MaskedFourier",
    "Matrix",
    "Radon",
    "Sampling",
    "Stack",
    "TProduct",
    "Wavelet",
    "check_adjoint",
    "fbp",
    "gaussian_kernel",
]
