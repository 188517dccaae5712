"""A TCP or TLS connection that one thread reads while another writes."""

import select
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from aloha_mri.wire.mrd import Bytes

_CHUNK = 1 << 18
_Result = TypeVar("_Result")


class MrdLink:
    def __init__(self, connection: socket.socket, timeout: float) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._socket, self._timeout = connection, timeout
        self._received = bytearray()
        self._calling = threading.Lock()  # OpenSSL allows one call at a time on a connection
        self._writing = threading.Lock()

    def read(self, count: int) -> bytearray:
        """Memory grows with the bytes that arrive, not with those announced."""
        while len(self._received) < count:
            self._fill(self._timeout)
        data = self._received[:count]
        del self._received[:count]
        return data

    def has_input(self, within: float) -> bool:
        with suppress(TimeoutError):
            if not self._received:
                self._fill(within)
        return bool(self._received)

    def write(self, *parts: Bytes) -> None:
        with self._writing:
            for part in (memoryview(each) for each in parts):
                while len(part):
                    part = part[self._call(partial(self._socket.send, part[:_CHUNK]), select.POLLOUT, self._timeout) :]

    def write_last(self, message: bytes) -> None:
        """Without waiting for a stalled client, and keeping all later writes out."""
        if self._writing.acquire(timeout=0.2):
            with suppress(OSError):
                self._call(partial(self._socket.send, message), select.POLLOUT, 0.2)

    def drain(self, quiet: float, longest: float) -> bool:
        """Discard input until the client hangs up. False if the connection was reset, so that it may lack output."""
        deadline = time.monotonic() + longest
        try:
            while time.monotonic() < deadline:
                self._received.clear()
                self._fill(quiet)
        except EOFError:
            time.sleep(0.1)  # a client that was gone before our last write answers that with a reset
        except OSError:
            return False
        return not self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def finish_writing(self) -> None:
        if not isinstance(self._socket, ssl.SSLSocket):  # TLS has no half-close
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)

    def _fill(self, timeout: float) -> None:
        chunk = self._call(partial(self._socket.recv, _CHUNK), select.POLLIN, timeout)
        if not chunk:
            raise EOFError
        self._received += chunk

    def _call(self, operation: Callable[[], _Result], event: int, timeout: float) -> _Result:
        deadline = time.monotonic() + timeout
        while True:
            try:
                with self._calling:
                    return operation()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
                remaining = deadline - time.monotonic()
                if remaining <= 0:
                    raise TimeoutError from None
                poller = select.poll()
                poller.register(self._socket, event)
                poller.poll(1000 * min(remaining, 0.5))  # the other thread's call may have taken what we wait for
