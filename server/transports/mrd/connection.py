"""One MRD TCP connection, translated to a session and back."""

import threading
from collections.abc import Mapping
from contextlib import closing, suppress

from aloha_mri.corrections.noise_store import NoiseStore
from aloha_mri.errors import AlohaError, ProtocolError
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Acquisition, Header, Image, Notice
from aloha_mri.server.logs import log, where
from aloha_mri.server.scans.outbox import Outbox
from aloha_mri.server.scans.registry import Registry
from aloha_mri.server.scans.session import Session, idle_error
from aloha_mri.server.transports.mrd import queries
from aloha_mri.server.transports.mrd.foreign import Request
from aloha_mri.server.transports.mrd.link import MrdLink
from aloha_mri.wire import mrd

_PARAMETER_SECONDS = 2  # JSON parameters follow the header at once, if they come at all
# Gadgetron's client aborts if the socket closes during its upload, so a refused upload is read to its end.
_DRAIN_QUIET, _DRAIN_LONGEST = 10, 600


def refuse(link: MrdLink, error: AlohaError, longest: float = _DRAIN_LONGEST) -> None:
    log.warning("refused an MRD connection: %s", error)
    with suppress(OSError):
        link.write(_text("ERR", str(error)), mrd.CLOSE)
        link.finish_writing()
        link.drain(_DRAIN_QUIET, longest)


def _text(level: str, text: str) -> bytes:
    """Scanners' log viewers key on the first three letters, and Gadgetron's client adds no newline."""
    return mrd.encode_text(f"{level} {text}\n")


class MrdConnection:
    def __init__(self, link: MrdLink, registry: Registry, library: Library, aliases: Mapping[str, str]) -> None:
        self._link, self._registry, self._library, self._aliases = link, registry, library, aliases
        self._services = registry.services
        self._request = Request()
        self._bad_request: AlohaError | None = None
        self._header: Header | None = None
        self._session: Session | None = None
        self._sender = threading.Thread(target=self._send_results, name="mrd-send", daemon=True)
        self._all_sent = False

    @property
    def delivering(self) -> bool:
        return bool(self._session and self._session.record.closed)

    def say_goodbye(self) -> None:
        """At shutdown. Gadgetron's client would abort, and lose its file, if the socket simply closed."""
        if self._session and self._sender.is_alive():
            text = f"the server is shutting down; it keeps what has arrived as scan {self._session.record.id}"
            self._link.write_last(_text("ERR", text) + mrd.CLOSE)

    def serve(self) -> None:
        complete = False
        failure: AlohaError | None = None
        try:
            self._receive()
            complete = True
        except TimeoutError:
            failure = idle_error(self._services.limits.idle_seconds)
        except (EOFError, OSError):
            pass
        except AlohaError as error:
            failure = error
        except Exception as error:
            failure = AlohaError(f"the server failed ({where(error)}); report it")
        if self._session:
            self._session.end(complete, failure)
            if failure:
                self._link.drain(_DRAIN_QUIET, _DRAIN_LONGEST)
            self._sender.join()
            if self._link.drain(_DRAIN_QUIET, _DRAIN_QUIET) and self._all_sent and complete:
                self._session.mark_delivered()
        elif error_to_send := failure or self._bad_request:
            refuse(self._link, error_to_send)
        elif complete:
            self._answer_without_scan()

    def _receive(self) -> None:
        limits = self._services.limits
        while True:
            if self._header and not self._session and not self._link.has_input(_PARAMETER_SECONDS):
                self._open()
            message = mrd.read_message(self._link.read, limits.message_bytes, limits.header_bytes)
            if isinstance(message, mrd.Data):
                flags = [int(message.head["flags"])] if isinstance(message, Acquisition) else []
                (self._session or self._open()).receive(mrd.encode(message), flags)
            elif isinstance(message, mrd.Query):
                self._link.write(mrd.encode_response(message, queries.answer(message.name, self._services.pool)))
            elif isinstance(message, mrd.Close):
                if self._header and not self._session:
                    self._open()
                return
            elif isinstance(message, mrd.HeaderText) and not self._header:
                self._header = self._registry.parse_header(message.raw)
            elif isinstance(message, mrd.Text) and not message.text.lstrip().startswith("{"):
                pass  # a client's log line, which may name the patient
            elif self._session and isinstance(message, mrd.Text):
                self._link.write(_text("WRN", "JSON parameters came after the data, so they are ignored"))
            elif self._session or isinstance(message, mrd.HeaderText):
                raise ProtocolError("a second config or header came in one connection; send each scan in its own")
            else:
                self._configure(message)

    def _configure(self, message: mrd.ConfigName | mrd.ConfigText | mrd.Text) -> None:
        try:
            if isinstance(message, mrd.ConfigName):
                self._request.name = message.name
            else:
                self._request.take_config(message.text)
        except AlohaError as error:
            self._bad_request = self._bad_request or error

    def _open(self) -> Session:
        if self._header is None:
            raise ProtocolError("data came before the header; send the config, then the header, then the data")
        chain: Chain | AlohaError
        try:
            chain = self._bad_request or self._request.chain(self._library, self._aliases)
        except AlohaError as error:  # a scanner cannot send again, so its data are stored all the same
            chain = error
        self._session = self._registry.open(self._header, chain, "mrd")
        self._sender.start()
        return self._session

    def _answer_without_scan(self) -> None:
        with suppress(OSError):
            if (measurement := self._request.noise_query) is not None:
                record = NoiseStore(self._services.store.noise).load(measurement)
                self._link.write(mrd.encode_dependency(queries.noise_summary(record)))
            self._link.write(mrd.CLOSE)
            self._link.finish_writing()
            self._link.drain(_DRAIN_QUIET, _DRAIN_QUIET)

    def _send_results(self) -> None:
        assert self._session
        session = self._session
        try:
            try:
                for notice in self._request.notices:
                    self._send_notice(notice)
                with closing(Outbox(session)) as outbox:
                    self._send_outbox(outbox)
            except AlohaError as error:
                self._link.write(_text("ERR", str(error)))
            self._link.write(mrd.CLOSE)
            self._link.finish_writing()
        except OSError:
            self._all_sent = False
            session.log.warning("the client is gone; `aloha-mri scans fetch` gets the images")

    def _send_outbox(self, outbox: Outbox) -> None:
        while not outbox.finished:
            result = outbox.next()
            if result is None:
                outbox.wait()
            elif isinstance(result, Image):
                self._link.write(*mrd.encode(result))
            elif isinstance(result, Notice):
                self._send_notice(result)
            elif result.outcome != "done":
                self._link.write(
                    _text("ERR", f"{result.cause} (the server keeps the data as scan {outbox.session.record.id})")
                )
        self._all_sent = True

    def _send_notice(self, notice: Notice) -> None:
        self._link.write(_text("WRN" if notice.level == "warning" else "DBG", notice.text))
