"""The ZeroMQ transport: one thread, one ROUTER socket, any number of clients."""

import hashlib
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import zmq

from aloha_mri.errors import AccessError, AlohaError, LimitError, LinkError, ProtocolError
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Image, Notice
from aloha_mri.server.access import hash_token, owns
from aloha_mri.server.logs import log, scan_log, where
from aloha_mri.server.scans.outbox import Outbox
from aloha_mri.server.scans.registry import Registry
from aloha_mri.server.scans.session import Session
from aloha_mri.wire import envelope as wire
from aloha_mri.wire import mrd

CREDIT = 32  # input messages that a client may send beyond the last one stored
WINDOW = 16  # outputs that a client is sent beyond its last receipt
_SILENT_SECONDS = 30  # a client that returns after this just resumes
_PEERS_PER_SCAN = 4


@dataclass
class _Peer:
    key: str
    outbox: Outbox
    receipt: int
    stored: int
    heard: float = field(default_factory=time.monotonic)
    told: float = field(default_factory=time.monotonic)

    @property
    def session(self) -> Session:
        return self.outbox.session


class ZmqListener:
    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]", registry: Registry, library: Library) -> None:
        self._registry, self._library, self._limits = registry, library, registry.services.limits
        self.socket = context.socket(zmq.ROUTER)
        # ZeroMQ drops the link over a larger frame without a word, so leave room to refuse by name.
        self.socket.maxmsgsize = 2 * max(self._limits.message_bytes, self._limits.header_bytes)
        self.socket.rcvhwm = 2 * CREDIT
        self._peers: dict[bytes, _Peer] = {}
        self._bell, self._clapper = socket.socketpair()
        self._clapper.setblocking(False)
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, name="zmq", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        with suppress(OSError):
            self._clapper.send(b"!")

    def busy(self) -> bool:
        """Whether a live client is still collecting a finished scan."""
        return any(
            peer.session.record.closed and time.monotonic() - peer.heard < 2 for peer in list(self._peers.values())
        )

    def close(self) -> None:
        self._stopping = True
        self.wake()
        if self._thread.is_alive():
            self._thread.join()
        for closable in (self.socket, self._bell, self._clapper):
            closable.close()

    def _serve(self) -> None:
        poller = zmq.Poller()
        poller.register(self.socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        while not self._stopping:
            ready = dict(poller.poll(250))
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
            if self.socket in ready:
                route, *frames = self.socket.recv_multipart(copy=False)
                try:
                    self._handle(route.bytes, _key_of(frames[0]), [frame.buffer for frame in frames])
                except Exception as error:
                    self._refuse(route.bytes, error)
                del frames
            for identity, peer in list(self._peers.items()):
                try:
                    self._feed(identity, peer)
                except Exception as error:
                    self._refuse(identity, error)

    def _handle(self, identity: bytes, key: str, frames: Sequence[memoryview]) -> None:
        message, peer = wire.unpack(frames[0], wire.FROM_CLIENT), self._peers.get(identity)
        if isinstance(message, wire.Hello):
            self._hello(identity, key, message, frames[1:])
        elif isinstance(message, wire.Resume):
            session = self._registry.find(message.scan)
            if not session or not owns(session.record, key, message.token):
                raise AccessError("there is no such scan, or it is not yours; check its id, and your token or key")
            self._attach(identity, key, session, message.token, message.received)
        elif peer is None or peer.key != key:  # a client chooses its routing id, so that proves nothing
            raise LinkError("this connection has no scan; send hello or resume first")
        else:
            peer.heard = time.monotonic()
            if isinstance(message, wire.Receipt):
                peer.receipt = max(peer.receipt, min(message.received, peer.outbox.number))
            elif isinstance(message, wire.Cancel):
                peer.session.cancel()
            elif message.seq > peer.session.record.messages:  # else it is a repeat
                self._store(peer.session, message, frames[1:])

    def _hello(self, identity: bytes, key: str, hello: wire.Hello, frames: Sequence[memoryview]) -> None:
        # Derived, not drawn: if the welcome is lost, the same hello finds the same scan, even after a restart.
        token = hashlib.sha256(key.encode() + hello.nonce).hexdigest()
        scan_id = hash_token("id" + token)[:16]
        session = self._registry.find(scan_id)
        if session is None:
            if len(frames) != 1:
                raise ProtocolError("a hello needs one more frame: the XML header")
            chain = self._library.chain(hello.chain, hello.parameters)
            header = self._registry.parse_header(bytes(frames[0]))
            session = self._registry.open(header, chain, "zmq", scan_id, key, hash_token(token))
        self._attach(identity, key, session, token, 0)

    def _attach(self, identity: bytes, key: str, session: Session, token: str, received: int) -> None:
        self._drop(identity)
        same_scan = [other for other, peer in self._peers.items() if peer.session.record.id == session.record.id]
        for stale in same_scan[: 1 - _PEERS_PER_SCAN]:
            self._drop(stale)
        if len(self._peers) >= (most := _PEERS_PER_SCAN * self._limits.open_scans):
            self._drop(min(self._peers, key=lambda other: self._peers[other].heard))
            log.warning("over %d connections; dropped the one that was silent longest", most)
        stored, header = session.stored, session.folder.header()
        self._peers[identity] = _Peer(key, Outbox(session, received), received, stored)
        limit = self._limits.message_bytes
        welcome = wire.Welcome(
            scan=session.record.id, token=token, stored=stored, credit=stored + CREDIT, message_bytes=limit
        )
        self._send(identity, welcome, header.xml.encode())

    def _store(self, session: Session, message: wire.Data | wire.End, frames: Sequence[memoryview]) -> None:
        if message.seq != session.record.messages + 1:
            raise LinkError(f"message {message.seq} came where {session.record.messages + 1} was due; resume the scan")
        if isinstance(message, wire.End):
            session.require_receiving()
            session.end(message.complete, numbered=True)
            return
        if message.seq > session.stored + CREDIT:
            raise ProtocolError(f"message {message.seq} is beyond the credit; wait for an ack")
        limit = self._limits.message_bytes
        if (size := sum(map(len, frames))) > limit:
            raise LimitError(f"a message of {size} bytes is over the limit of {limit} (limits.message_bytes)")
        session.receive(frames, mrd.data_flags(frames, limit))

    def _feed(self, identity: bytes, peer: _Peer) -> None:
        now, outbox, stored = time.monotonic(), peer.outbox, peer.session.stored
        if stored > peer.stored or now - peer.told > wire.HEARTBEAT_SECONDS:
            peer.stored, peer.told = stored, now
            self._send(identity, wire.Ack(stored=stored, credit=stored + CREDIT))
        while outbox.number < peer.receipt + WINDOW and (result := outbox.next()):
            if isinstance(result, Image):
                self._send(identity, wire.ImageOut(seq=outbox.number, scan=peer.session.record.id), *mrd.encode(result))
            elif isinstance(result, Notice):
                self._send(identity, wire.NoticeOut(seq=outbox.number, level=result.level, text=result.text))
            else:
                self._send(identity, result)
        if outbox.finished and peer.receipt >= outbox.number and peer.session.record.closed:
            peer.session.mark_delivered()
            self._drop(identity)
        elif now - peer.heard > _SILENT_SECONDS:
            self._drop(identity)

    def _refuse(self, identity: bytes, error: Exception) -> None:
        if not isinstance(error, AlohaError):
            error = AlohaError(f"the server failed ({where(error)}); report it")
        if not isinstance(error, LinkError):
            peer = self._peers.get(identity)
            (scan_log(peer.session.record.id) if peer else log).warning("refused a ZeroMQ message: %s", error)
        self._send(identity, wire.Refusal(code=error.code, cause=str(error)))
        self._drop(identity)

    def _drop(self, identity: bytes) -> None:
        if peer := self._peers.pop(identity, None):
            peer.outbox.close()

    def _send(self, identity: bytes, envelope: wire.Envelope, *frames: mrd.Bytes) -> None:
        # A ROUTER never blocks. It drops what it cannot deliver, and the client's resume makes that good.
        self.socket.send_multipart([identity, wire.pack(envelope), *frames], copy=False)


def _key_of(frame: zmq.Frame) -> str:
    """The client's public key, as the authenticator vouched for it. Empty without CURVE."""
    try:
        return str(frame.get("User-Id"))  # type: ignore[call-overload, unused-ignore]
    except zmq.ZMQError:
        return ""
