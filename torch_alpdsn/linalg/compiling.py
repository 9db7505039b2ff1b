"""Running one step of an iteration through ``torch.compile``."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch

R = TypeVar("R")

# Each kind of problem, precision and batch size is a graph of its own.
_MOST_GRAPHS = 64
BACKEND: Any = "inductor"


@functools.cache
def _graph(function: Callable[..., Any], backend: Any) -> Callable[..., Any]:
    return torch.compile(function, fullgraph=True, dynamic=False, backend=backend)


class Compiler:
    """Compiles the steps of one solve. After a failure, it warns and leaves them as they are."""

    def __init__(self) -> None:
        self.working = True

    def run(self, function: Callable[..., R], *arguments: Any) -> R:
        if self.working:
            from torch._dynamo import config, exc

            try:
                with config.patch(recompile_limit=_MOST_GRAPHS):
                    return _graph(function, BACKEND)(*arguments)
            except (exc.TorchDynamoException, exc.FailOnRecompileLimitHit) as error:
                self.working = False
                warnings.warn(
                    f"compile=True is ignored for this solve, as torch.compile failed: "
                    f"{str(error).strip().splitlines()[0]}",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return function(*arguments)
