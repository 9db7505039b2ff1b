"""Restoration as a step of a torchvision ``transforms.v2`` pipeline."""

from typing import Any

import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .nn import Restoration

__all__ = ["Restore"]


class Restore(v2.Transform):
    """Restores images and videos, and passes masks, boxes and labels through untouched.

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

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            picture = inpt.convert("RGB") if inpt.mode in ("P", "1") else inpt
            pixels = v2.functional.pil_to_tensor(picture)
            colours = len(pixels) - (picture.mode in ("RGBA", "LA"))
            pixels = torch.cat([self._restore(pixels[:colours]), pixels[colours:]])
            return v2.functional.to_pil_image(pixels, picture.mode)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._restore(inpt.as_subclass(Tensor)), like=inpt)
        is_plain = isinstance(inpt, Tensor) and not isinstance(inpt, tv_tensors.TVTensor)
        return (
            self._restore(inpt)
            if is_plain and inpt.ndim >= 2 and inpt.dtype != torch.bool
            else inpt
        )
