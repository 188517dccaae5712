"""Runs one gadget: with the chain's rules, under its own name in failures, and on the clock."""

import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress

from aloha_mri.data.finding import applying
from aloha_mri.errors import AlohaError, LimitError, one_line
from aloha_mri.gadgets.engine.gadget import Messages, ScanContext


class _Clock(threading.local):
    """This thread's processor time that some gadget has already been charged for."""

    charged = 0.0


_clock = _Clock()


def watched(
    name: str,
    run: Callable[[Messages, ScanContext], Messages],
    messages: Messages,
    scan: ScanContext,
    convert: Callable[[Messages], Messages] = iter,
) -> Messages:
    """It is charged for its own time, and not its sources'."""
    results = messages
    try:
        with blaming(name):
            results = iter(run(convert(messages), scan))
            while True:
                scan.check_cancelled()
                start = time.thread_time() - _clock.charged
                try:
                    with applying(scan.skip):
                        message = next(results)
                except StopIteration:
                    return
                finally:
                    seconds = max(0.0, time.thread_time() - _clock.charged - start)
                    _clock.charged += seconds
                    scan.add_time(name, seconds)
                yield message
                del message  # or a volume would stay while the next is made
    finally:
        release(results)
        release(messages)


@contextmanager
def blaming(name: str, describe: Callable[[BaseException], str] | None = None) -> Iterator[None]:
    try:
        yield
    except AlohaError:
        raise
    except MemoryError:
        raise LimitError(f"the gadget '{name}' ran out of memory; use a machine with more") from None
    except (Exception, SystemExit) as error:
        cause = describe(error) if describe else one_line(f"{type(error).__name__}: {error}", 200)
        raise AlohaError(f"the gadget '{name}' failed ({cause}); report it to the gadget's authors") from error


def release(messages: object) -> None:
    """Close a generator now, rather than leave its files and arrays to the garbage collector."""
    if isinstance(messages, Generator):
        with suppress(ValueError):  # it is running in a feeder, which will close it
            messages.close()
