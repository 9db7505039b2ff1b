"""Layers that solve to optimality and differentiate the solution implicitly."""

import dataclasses
from typing import Any

from torch import Tensor

from ..operators import Identity
from ..operators.custom import as_operator, domain_shape
from ..problems.common import entry_point
from ..problems.complete import complete
from ..problems.restore import Bounds, restore
from ..solvers.result import Result
from .base import Weighted


class _Layer(Weighted):
    def __init__(
        self, weight: Any, bounds: Bounds, warm_start: bool, options: dict[str, Any]
    ) -> None:
        super().__init__(weight, bounds)
        self.warm_start, self.options = bool(warm_start), options
        #: The last call's result, detached. It is no part of the module's saved state.
        self.result: Result | None = None
        self._layout: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "result": None, "_layout": None}

    def reset(self) -> None:
        """Forget the last result, so that the next call starts cold."""
        self.result = self._layout = None

    def _solve(self, call: Any, layout: Any, *arguments: Any) -> Tensor:
        warm = self.result if self.warm_start and layout == self._layout else None
        result = call(*arguments, warm_start=warm, **self.options)
        self.result, self._layout = dataclasses.replace(result, x=result.x.detach()), layout
        return result.x


class Restoration(_Layer):
    """:func:`~torch_alpdsn.restore` as a module: ``x = layer(b)``.

    ``weight`` is a number, a tensor, ``"auto"``, an ``nn.Parameter`` (which trains), or a module
    that maps the data to a weight. With ``warm_start``, a call starts from the last call's result
    if the shapes agree. ``options`` go to ``restore``.
    """

    A: Any
    transform: Any

    def __init__(
        self,
        A: Any = None,
        weight: Any = "auto",
        bounds: Bounds = None,
        transform: Any = None,
        isotropic: bool = False,
        *,
        warm_start: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(weight, bounds, warm_start, options)
        self._keep_operator("A", A)
        self._keep_operator("transform", transform)
        self.isotropic = isotropic

    @entry_point
    def forward(self, b: Tensor, A: Any = None, weight: Any = None) -> Tensor:
        """``A`` and ``weight`` replace the layer's own for this call."""
        operator = self.A if A is None else A
        shape = tuple(b.shape)
        if not shape[0]:
            return self._emptied(b, operator)
        layout = (
            shape,
            operator.input_shape(shape) if hasattr(operator, "input_shape") else id(operator),
        )
        weights = self._weight_for(b, weight)
        return self._solve(
            restore, layout, b, operator, weights, self.bounds, self.transform, self.isotropic
        )

    def _emptied(self, b: Tensor, A: Any) -> Tensor:
        """A batch of no samples gives one, as with torch's own modules."""
        operator = Identity() if A is None else as_operator("A", A)
        return (
            b.new_zeros(0, *domain_shape("A", operator, b.new_zeros(1, *b.shape[1:]))[1:]) + b.sum()
        )


class Reconstructor(Restoration):
    """A deepinv reconstructor: ``x = model(y, physics)``, for any ``LinearPhysics``."""

    def __init__(self, weight: Any = "auto", bounds: Bounds = None, **settings: Any) -> None:
        super().__init__(None, weight, bounds, **settings)

    def forward(self, y: Tensor, physics: Any = None, weight: Any = None, **ignored: Any) -> Tensor:  # type: ignore[override]
        """deepinv's trainer passes further keywords, which mean nothing here."""
        return super().forward(y, physics, weight)


class Completion(_Layer):
    """:func:`~torch_alpdsn.complete` as a module: ``x = layer(observed, mask)``.

    The arguments are as for :class:`Restoration`; ``weight=None`` takes it from the data.
    """

    def __init__(
        self,
        weight: Any = None,
        bounds: Bounds = None,
        corrections: int = 1,
        *,
        warm_start: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(weight, bounds, warm_start, options)
        self.corrections = corrections

    @entry_point
    def forward(self, observed: Tensor, mask: Tensor | None = None, weight: Any = None) -> Tensor:
        if not len(observed):
            return observed.clone()
        weights = self._weight_for(observed, weight)
        return self._solve(
            complete, tuple(observed.shape), observed, mask, weights, self.bounds, self.corrections
        )
