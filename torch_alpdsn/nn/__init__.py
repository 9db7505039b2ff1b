"""The solver as PyTorch modules."""

from .layers import Completion, Reconstructor, Restoration
from .unrolled import Unrolled

__all__ = ["Completion", "Reconstructor", "Restoration", "Unrolled"]
