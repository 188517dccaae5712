"""The entry point: it turns every failure, and Ctrl-C at any moment, into one line."""

import _thread
import atexit
import gc
import io
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from aloha_mri.errors import AlohaError, CancelledError, one_line

_INTERRUPTED = 130
_YOUNG_OBJECTS = 200_000  # between collections. Imports make many, and none of them is garbage.


def main() -> None:
    interrupts = _watch_for_interrupts()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads are slow to start, and the solver has its own
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # or Python would search all modules for garbage as it leaves
    if isinstance(sys.stdout, io.TextIOWrapper):  # a header's text may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run()
    except BaseException as error:
        if interrupts:  # an import can turn a KeyboardInterrupt into anything
            _leave(error if isinstance(error, CancelledError) else "interrupted")
        _explain(error)
    if status == _INTERRUPTED:
        _leave("interrupted")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the work is done
    sys.exit(status)


def _run() -> int | None:
    from aloha_mri.cli.commands import app  # here, so that Ctrl-C is handled while it loads

    status: int | None = app(prog_name="aloha-mri", standalone_mode=False)
    return status


def _watch_for_interrupts() -> list[int]:
    """The signals so far. Python drops an exception inside a finaliser, so an interrupt there is raised again."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def dropped(event: "sys.UnraisableHookArgs") -> None:
        if event.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, _thread.interrupt_main).start()
        elif not received:
            sys.__unraisablehook__(event)

    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as it is for a shell's background job
        signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = dropped
    return received


def _leave(cause: object) -> NoReturn:
    """At once: everything has been closed on the way here, and no half-loaded module is fit to be finalised."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(OSError):
        print(one_line(cause, 1500), file=sys.stderr, flush=True)
    os._exit(_INTERRUPTED)


def _explain(error: BaseException) -> NoReturn:
    if isinstance(error, BrokenPipeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        _fail("the reader of the output went away")
    if isinstance(error, AlohaError | OSError):
        _fail(error)
    if isinstance(error, MemoryError):
        _fail("out of memory; use a smaller scan or a larger machine")
    if hasattr(error, "format_message"):  # usage errors have it, whichever Click that Typer uses
        _fail(f"{error.format_message()} See --help.", 2)
    raise error


def _fail(cause: object, status: int = 1) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    print(f"error: {one_line(cause, 1500)}", file=sys.stderr)
    sys.exit(status)


def __getattr__(name: str) -> object:
    """Programs import `app` from here. It is loaded late, for the same reason as in `_run`."""
    if name != "app":
        raise AttributeError(name)
    from aloha_mri.cli.commands import app

    return app
