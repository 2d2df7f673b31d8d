"""Ctrl-C ends a command with one exit code, wherever it lands.

Python raises `KeyboardInterrupt` in whatever the main thread is running. In a kernel's callback,
JAX logs it and XLA turns it into an error of its own. In a finalizer it is printed and dropped.
"""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

_INTERRUPTED = 130


def _leave() -> NoReturn:
    """End at once. Python's own shutdown aborts if a kernel is still calling back to the host."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, RuntimeError):
            stream.flush()
    os._exit(_INTERRUPTED)


@contextmanager
def ending_on_interrupt() -> Iterator[None]:
    """After Ctrl-C, end the process however the block ends. A second one does not wait for that."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, report_unraisable = False, sys.unraisablehook

    def interrupt(*_: Any) -> NoReturn:
        nonlocal pressed
        if pressed:
            _leave()
        pressed = True
        logging.disable()
        raise KeyboardInterrupt

    def unraisable(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):
            _leave()
        report_unraisable(event)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = unraisable
    try:
        yield
    finally:
        if pressed:
            _leave()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report_unraisable
