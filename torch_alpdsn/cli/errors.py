"""How a command fails as a whole. For one file, see io/source.py."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_INTERRUPTED = threading.Event()


class UsageError(Exception):
    """The command as a whole cannot run."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Some libraries turn Ctrl-C into an error of their own, which must not pass for a bad file."""

    def interrupt(*_: Any) -> None:
        _INTERRUPTED.set()
        raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        pass_on_interrupt()
        raise
    finally:
        _INTERRUPTED.clear()
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def pass_on_interrupt() -> None:
    if _INTERRUPTED.is_set():
        raise KeyboardInterrupt
