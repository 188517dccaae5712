"""The MRD TCP port: a thread for each connection that is let in."""

import socket
import threading
from contextlib import suppress

from aloha_mri.errors import AccessError, AlohaError, LimitError
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.server.access import Address, is_allowed, tls_context
from aloha_mri.server.logs import log
from aloha_mri.server.scans.registry import Registry
from aloha_mri.server.settings import Settings
from aloha_mri.server.transports.mrd.connection import MrdConnection, refuse
from aloha_mri.server.transports.mrd.link import MrdLink

_HANDSHAKE_SECONDS = 10
_REFUSALS_AT_ONCE = 8
_SPARE_CONNECTIONS = 32  # for queries, and for clients that are still collecting or hanging up


class MrdListener:
    def __init__(self, settings: Settings, registry: Registry, library: Library) -> None:
        self._settings, self._registry, self._library = settings, registry, library
        self._tls = tls_context(settings)
        self._socket = Address.parse(settings.mrd).listen("mrd")
        self.address = str(Address(*self._socket.getsockname()[:2]))
        self._most = settings.limits.open_scans + _SPARE_CONNECTIONS
        # Apart, so that strangers who are being turned away never use up the scanners' places.
        self._places, self._refusals = threading.Semaphore(self._most), threading.Semaphore(_REFUSALS_AT_ONCE)
        self._connections: set[MrdConnection] = set()
        self._closed = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._accept, name="mrd", daemon=True).start()

    def busy(self) -> bool:
        return any(connection.delivering for connection in list(self._connections))

    def close(self) -> None:
        self._closed.set()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # wakes accept
        self._socket.close()
        for connection in list(self._connections):
            connection.say_goodbye()

    def _accept(self) -> None:
        while not self._closed.is_set():
            try:
                connection, (host, *_) = self._socket.accept()
            except OSError:
                self._closed.wait(0.1)  # closed, or out of descriptors for now
                continue
            refusal: AlohaError | None = None
            if not is_allowed(host, self._settings):
                refusal = AccessError(f"the address {host} may not use this server; add it to mrd_allow")
            elif not self._places.acquire(blocking=False):
                refusal = LimitError(f"the server has its limit of {self._most} connections; try again later")
            if refusal and not self._refusals.acquire(blocking=False):
                connection.close()
            else:
                threading.Thread(
                    target=self._serve, args=(connection, refusal), name="mrd-receive", daemon=True
                ).start()

    def _serve(self, connection: socket.socket, refusal: AlohaError | None) -> None:
        try:
            if self._tls:
                connection.settimeout(_HANDSHAKE_SECONDS)
                connection = self._tls.wrap_socket(connection, server_side=True)
            link = MrdLink(connection, self._settings.limits.idle_seconds)
            if refusal:
                refuse(link, refusal, _HANDSHAKE_SECONDS)
                return
            served = MrdConnection(link, self._registry, self._library, self._settings.aliases)
            self._connections.add(served)
            try:
                served.serve()
            finally:
                self._connections.discard(served)
        except (OSError, AlohaError) as error:
            log.warning("an MRD connection failed: %s", error)
        finally:
            connection.close()
            (self._refusals if refusal else self._places).release()
