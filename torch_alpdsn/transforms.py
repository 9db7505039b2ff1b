"""Restoration as a step of a torchvision ``transforms.v2`` pipeline."""

from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from ._checks import as_tensor
from .nn import Restoration

__all__ = ["Restore"]

# These hold indices or truth values, which have no mean.
_LABEL_MODES = ("P", "PA", "1")


class Restore(v2.Transform):
    """Restores images and videos, and passes masks, boxes and labels through untouched.

    Palette and 1-bit pictures, and plain boolean and int64 tensors, count as labels.

    The arguments are those of :class:`torch_alpdsn.nn.Restoration`. An image keeps its type, dtype
    and scale, so the weight for a uint8 image is on the scale of 0 to 255.
    """

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__()
        self.layer = Restoration(*arguments, **settings)

    def _restore(self, image: Tensor) -> Tensor:
        batch = image[None] if image.ndim == 2 else image
        x = self.layer(batch.reshape(-1, *batch.shape[-3:]))
        if not image.is_floating_point() and not image.is_complex():
            limits = torch.iinfo(image.dtype)
            x = x.round().clamp(limits.min, limits.max)
        return x.reshape(*image.shape[:-2], *x.shape[-2:]).to(image.dtype)

    def _picture(self, picture: PIL.Image.Image) -> PIL.Image.Image:
        stored = np.atleast_3d(np.asarray(picture))
        pixels = as_tensor("image", stored).movedim(-1, 0)
        colours = len(pixels) - (picture.mode[-1] in "AaX")
        values = pixels.movedim(0, -1).numpy().copy()
        values[..., :colours] = self._restore(pixels[:colours]).movedim(0, -1).detach().numpy()
        out = PIL.Image.frombytes(picture.mode, picture.size, values.astype(stored.dtype).tobytes())
        out.info = dict(picture.info)
        return out

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return inpt if inpt.mode in _LABEL_MODES else self._picture(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._restore(inpt.as_subclass(Tensor)), like=inpt)
        is_plain = isinstance(inpt, Tensor) and not isinstance(inpt, tv_tensors.TVTensor)
        return (
            self._restore(inpt)
            if is_plain and inpt.ndim >= 2 and inpt.dtype not in (torch.bool, torch.int64)
            else inpt
        )
