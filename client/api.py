"""What a program calls."""

import secrets
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from aloha_mri.client.batches import Batches
from aloha_mri.client.channel import Channel
from aloha_mri.client.exchange import Exchange, Route
from aloha_mri.client.pace import paced
from aloha_mri.data.finding import Findings, applying, ids_in
from aloha_mri.errors import AlohaWarning, ConfigError, explain
from aloha_mri.mrd import Header, Image, Notice
from aloha_mri.readers import ScanFile, read_noise
from aloha_mri.wire import envelope as wire


def _warn(notice: Notice) -> None:
    if notice.level == "warning":
        warnings.warn(notice.text, AlohaWarning, stacklevel=3)


class Scan:
    """A scan on the server. Iterating gives each image once, as it arrives, and raises if the scan fails."""

    def __init__(self, exchange: Exchange, on_notice: Callable[[Notice], None], cancel_on_close: bool) -> None:
        self._exchange, self._on_notice, self._cancel_on_close = exchange, on_notice, cancel_on_close
        self._over = False
        self._findings: Findings = ()  # of reading the file, which the server cannot know
        exchange.thread.start()
        try:
            exchange.opened.wait()
        except KeyboardInterrupt:
            self.close()
            raise
        if not (exchange.welcome and exchange.header):
            failure = exchange.outputs.get()
            assert isinstance(failure, BaseException)
            raise failure
        self.id: str = exchange.welcome.scan
        self.token: str = exchange.welcome.token
        self.header: Header = exchange.header

    @property
    def readouts_stored(self) -> int:
        """How many of the readouts sent are safe on the server's disk."""
        return self._exchange.readouts_stored

    def __iter__(self) -> Iterator[Image]:
        try:
            while not self._over:
                output = self._exchange.outputs.get()
                if isinstance(output, BaseException):
                    self._over = True
                    raise output
                number, result = output
                if isinstance(result, Image):
                    yield result.found(*self._findings, told=True)
                elif isinstance(result, Notice):
                    self._on_notice(result)
                else:
                    self._over = True
                self._exchange.consumed = number or self._exchange.consumed
                if isinstance(result, wire.Done) and (failure := self._exchange.failure_of(result)):
                    raise failure
        finally:
            self.close()

    def cancel(self) -> None:
        """Stop the reconstruction. Iterating then raises CancelledError, unless the scan had already ended."""
        self._exchange.cancel_wanted = True

    def close(self) -> None:
        """Leave. An unfinished replay is cancelled; the server goes on with any other scan."""
        self._exchange.cancel_wanted |= self._cancel_on_close and not self._over
        self._exchange.leaving = self._over = True
        self._exchange.thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class Client:
    """`connect_seconds` bounds the wait for a server at first; `retry_seconds`, for one that was lost."""

    server: str = "tcp://127.0.0.1:9001"
    _: KW_ONLY
    key: str | Path | None = None
    server_key: str | Path | None = None
    connect_seconds: float = 4
    retry_seconds: float = 300
    on_notice: Callable[[Notice], None] = _warn

    def replay(
        self,
        path: str | Path,
        *,
        chain: str = "aloha",
        parameters: Mapping[str, Any] | None = None,
        realtime: bool = False,
        noise: str | Path | None = None,
        group: str | None = None,
        axes: str | None = None,
        trajectory: str | Path | None = None,
    ) -> Scan:
        """Send any file that `ScanFile` opens, with its arguments. `noise` is a file whose noise lines go first."""
        noise_lines = read_noise(noise) if noise else []
        skip = ids_in((parameters or {}).get("rules.skip", ()))
        with applying(map(str, skip) if isinstance(skip, tuple) else ()):  # the server refuses anything else
            file = ScanFile(path, group, axes, trajectory)
        try:
            for notice in file.notices:
                self.on_notice(notice)
            stopped = threading.Event()
            items = paced(file, self.on_notice, stopped) if realtime else iter(file)

            def source() -> Iterator[object]:
                with file:
                    yield from noise_lines
                    yield from items

            scan = self._send(file.header, Batches(source(), stopped), chain, parameters, repeatable=True)
            scan._findings = tuple(notice.finding for notice in file.notices if notice.finding)
            return scan
        except BaseException:
            file.close()
            raise

    def stream(
        self,
        header: Header | str | bytes,
        data: Iterable[Any],
        *,
        chain: str = "aloha",
        parameters: Mapping[str, Any] | None = None,
    ) -> Scan:
        """Send acquisitions and waveforms, ours or the `ismrmrd` package's, as `data` yields them.

        Our own are not copied, so their arrays must not change afterwards. If the reconstruction fails, all the
        data are still uploaded before the error is raised.
        """
        return self._send(header, Batches(data), chain, parameters, repeatable=False)

    def fetch(self, scan_id: str, token: str = "") -> Scan:
        """All images of an earlier scan. It takes the scan's token, or the CURVE key that sent it."""
        try:
            resume = wire.Resume(version=wire.VERSION, scan=scan_id, token=token)
        except ValidationError:
            raise ConfigError("a scan's id is 16 hexadecimal digits; give all of them") from None
        return Scan(Exchange(self._route(), resume, b"", None, False), self.on_notice, cancel_on_close=False)

    def cancel(self, scan_id: str, token: str = "") -> None:
        with self.fetch(scan_id, token) as scan:
            scan.cancel()

    def _send(
        self,
        header: Header | str | bytes,
        batches: Batches,
        chain: str,
        parameters: Mapping[str, Any] | None,
        repeatable: bool,
    ) -> Scan:
        text = header.xml if isinstance(header, Header) else header
        try:
            hello = wire.Hello(
                version=wire.VERSION, nonce=secrets.token_bytes(32), chain=chain, parameters=dict(parameters or {})
            )
            wire.pack(hello)
        except ValidationError as error:
            raise ConfigError(f"bad request: {explain(error)}") from None
        except (TypeError, OverflowError):
            raise ConfigError("parameters must be text, numbers, booleans or lists of them") from None
        exchange = Exchange(self._route(), hello, text.encode() if isinstance(text, str) else text, batches, repeatable)
        return Scan(exchange, self.on_notice, cancel_on_close=repeatable)

    def _route(self) -> Route:
        key, server_key = (Path(path) if path else None for path in (self.key, self.server_key))
        return Route(
            self.server, lambda: Channel(self.server, key, server_key), self.connect_seconds, self.retry_seconds
        )
