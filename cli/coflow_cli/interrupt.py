"""Ctrl-C during compiled code."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stop_at_once() -> Iterator[None]:
    """Let Ctrl-C end the process on the spot. Only for work that leaves nothing to clean up.

    Python's own handler would wait for HiGHS or a kernel to return, which can take minutes.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # whoever ignores or handles the signal has a reason
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
