"""A worker process. It talks to its own server only, over an inherited socket, and ends when that closes."""

import logging
import os
import sys
import threading
from contextlib import suppress
from contextvars import Context
from multiprocessing.connection import Connection
from queue import SimpleQueue

from aloha_mri.errors import NEWS, AlohaError, CancelledError, DeviceError, LimitError, log, one_line, where
from aloha_mri.gadgets.engine.executor import Solved
from aloha_mri.server.workers.orders import CancelOrder, Logged, Order, Pause
from aloha_mri.server.workers.running import Runner
from aloha_mri.solver.device import SelfTest, self_test


class _ServerLink(logging.Handler):
    """It carries the log too."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._sending = connection, threading.Lock()
        self._inbox: SimpleQueue[Order | int] = SimpleQueue()
        self._cancelled: set[int] = set()
        threading.Thread(target=self._listen, name="listener", daemon=True).start()

    def send(self, message: object) -> None:
        with self._sending:
            self._connection.send(message)

    def emit(self, record: logging.LogRecord) -> None:
        self.send(Logged(record.levelno, record.getMessage()))

    def serve(self) -> int:
        """Carry out orders, until the work that paused for them may go on with so many threads."""
        while isinstance(order := self._inbox.get(), Order):
            self.send(Context().run(self._answer, order))  # the rules that a paused job has turned off are its own
            del order
        return order

    def _answer(self, order: Order) -> Solved | AlohaError:
        def check_cancelled() -> None:
            if order.number in self._cancelled:
                raise CancelledError("the scan was cancelled")

        def pause() -> int:
            self.send(Pause())
            return self.serve()

        try:
            return Runner(order.device, order.threads, order.warnings, check_cancelled, pause).run(order.work)
        except AlohaError as error:
            return error
        except MemoryError:
            return LimitError("the solver ran out of memory; use fewer workers or set aloha.virtual_coils")
        except Exception as error:
            return AlohaError(f"the solver failed ({where(error)}); report it")
        finally:
            self._cancelled.discard(order.number)

    def _listen(self) -> None:
        try:
            while True:
                message = self._connection.recv()
                if isinstance(message, CancelOrder):
                    self._cancelled.add(message.number)
                else:
                    self._inbox.put(message)
                del message
        finally:  # the server has gone, or what it sent does not fit in the memory
            os._exit(1)


def main(descriptor: str, device: str, without_kernels: str, tests_cpu: str) -> None:
    link = _ServerLink(Connection(int(descriptor)))
    log.addHandler(link)
    log.setLevel(NEWS)
    with suppress(OSError):
        try:
            untested = device == "cpu" and not tests_cpu
            link.send(SelfTest("CPU", 0, "") if untested else self_test(device, without_kernels=without_kernels))
        except AlohaError as error:
            link.send(error)
        except Exception as error:
            link.send(DeviceError(f"the self-test failed ({one_line(repr(error), 200)}); reinstall aloha-mri"))
        else:
            link.serve()


if __name__ == "__main__":
    main(*sys.argv[1:])
