"""A fixed number of solver steps, with parameters to learn at each."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._checks import one_of, whole_number
from ..functions.base import Function, Resolved
from ..functions.boxes import scalar_zeros
from ..functions.jacobians import Diagonal
from ..linalg.batch import Apply, dot, ratio, spread
from ..operators import Identity
from ..problems.common import entry_point
from ..problems.restore import Bounds, RestorationTerms
from ..problems.unroll import METHODS, State, Stepper
from ..solvers.preconditioners.system import Term
from ..solvers.problem import Problem
from .base import Weighted


class _Network(Function):
    """A network in the place of a proximal map.

    Its Jacobian is not symmetric, so Newton steps use the middle of a true one's range instead.
    """

    def __init__(self, network: Apply) -> None:
        self.network = network

    def resolve(self, u: Tensor, step: Tensor) -> Resolved:
        return self.network(u), Diagonal(lambda: scalar_zeros(u) + 0.5)


class Unrolled(Weighted):
    """``steps`` Newton or PD3O steps on the problem of ``restore``, differentiated by autograd.

    Step ``k`` multiplies the penalty, the damping and the weight by the exponentials of
    ``log_penalty[k]``, ``log_damping[k]`` and ``log_weight[k]``, which start at zero and train.
    ``prox``, a module from images to images, takes the place of the projection on to the bounds
    inside the steps. ``checkpoint`` recomputes each step in the backward pass to save memory.
    """

    A: Any
    transform: Any

    def __init__(
        self,
        A: Any = None,
        weight: Any = 0.1,
        bounds: Bounds = None,
        transform: Any = None,
        isotropic: bool = False,
        *,
        steps: int = 5,
        method: str = "newton",
        cg_steps: int = 3,
        prox: Apply | None = None,
        checkpoint: bool = False,
    ) -> None:
        if weight is None or isinstance(weight, str):
            raise ValueError(
                f"weight={weight!r} cannot be unrolled. Give a number; the steps learn from it."
            )
        super().__init__(weight, bounds)
        one_of("method", method, METHODS)
        self._keep_operator("A", A)
        self._keep_operator("transform", transform)
        self.isotropic, self.method, self.prox, self.checkpoint = (
            isotropic,
            method,
            prox,
            checkpoint,
        )
        self.cg_steps = whole_number("cg_steps", cg_steps, 1)
        self.log_penalty, self.log_damping, self.log_weight = (
            nn.Parameter(torch.zeros(whole_number("steps", steps, 1))) for _ in range(3)
        )

    @entry_point
    def forward(
        self, b: Tensor, A: Any = None, weight: Any = None, x0: Tensor | None = None, **ignored: Any
    ) -> Tensor:
        """``A`` and ``weight`` replace the layer's own; ``x0`` defaults to a scaled ``A'b``."""
        terms = RestorationTerms(
            b, self.A if A is None else A, self.bounds, self.transform, self.isotropic, False
        )
        weights = self._weight_for(b, weight)
        pairs = list(terms.job(weights).pairs)
        inner = pairs if self.prox is None else [*pairs[:2], (_Network(self.prox), Identity())]
        stepper = Stepper(Problem(inner, terms.space))
        bound = stepper.problem.terms
        if x0 is None:
            back = bound[0].K.adjoint(terms.target)
            image = bound[0].K.forward(back)
            start = back * spread(ratio(dot(back, back), dot(image, image)), back)
        else:
            start = terms.pack(x0).to(terms.space.dtype)

        def advance(state: State, k: int) -> State:
            penalty, damping, scale = (
                p[k].to(start.dtype).exp()
                for p in (self.log_penalty, self.log_damping, self.log_weight)
            )
            bound[1] = Term(terms.regularizer(weights * scale), bound[1].K)
            return stepper.step(state, penalty, damping, self.cg_steps)

        state = stepper.init(start, self.method)
        for k in range(len(self.log_weight)):
            saving = self.checkpoint and torch.is_grad_enabled()
            state = (
                checkpoint(advance, state, k, use_reentrant=False) if saving else advance(state, k)
            )
        x = state.x
        for box, _ in pairs[2:]:
            x = box.prox(x)
        return terms.unpack(x)
