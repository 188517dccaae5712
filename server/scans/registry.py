"""All scans of a server: opening them, finding them again, and ending those that nobody will."""

import math
import secrets
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Literal

from aloha_mri.errors import AlohaError, LimitError, LinkError, StorageError, WorkerError, one_line
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Header, parse_header
from aloha_mri.mrd.layout import FRAME_COUNTERS
from aloha_mri.server.logs import scan_log
from aloha_mri.server.scans import resend
from aloha_mri.server.scans.delivery import WHOLE
from aloha_mri.server.scans.destinations import anchored, delivering_steps
from aloha_mri.server.scans.positions import readdress
from aloha_mri.server.scans.results import bring_up_to_date
from aloha_mri.server.scans.services import Services
from aloha_mri.server.scans.session import Session, idle_error
from aloha_mri.server.scans.state import State
from aloha_mri.server.scans.store import ScanFolder, ScanRecord

_RECENT = 50
_ACTIVE_SECONDS = 3


class Registry:
    def __init__(self, services: Services, library: Library) -> None:
        self.services, self._library = services, library
        self.draining = False
        self._open: dict[str, Session] = {}
        self._recent: deque[ScanRecord] = deque(maxlen=_RECENT)
        self._lock = threading.Lock()
        services.metrics.open_scans.set_function(lambda: len(self.running()))
        services.metrics.owed.set_function(lambda: sum(each.images for _, each in services.deliveries.pending()))

    def running(self) -> list[Session]:
        return [session for session in list(self._open.values()) if session.state is not State.CLOSED]

    def records(self) -> list[ScanRecord]:
        """The open scans, those that owe images and the latest closed ones, newest first."""
        owing = [record for record, _ in self.services.deliveries.pending()]
        with self._lock:
            records = [*owing, *self._recent, *(session.record for session in self._open.values())]
        return sorted({record.id: record for record in records}.values(), key=lambda record: -record.created)

    def parse_header(self, raw: bytes) -> Header:
        return parse_header(raw, self.services.limits.header_bytes, self.services.limits.header_depth)

    def open(
        self,
        header: Header,
        chain: Chain | AlohaError,
        transport: Literal["zmq", "mrd"],
        scan_id: str = "",
        owner: str = "",
        token_hash: str = "",
    ) -> Session:
        """Given an error in place of a chain, the scan fails at once but still stores its data for a rerun."""
        steps = anchored(chain.steps) if isinstance(chain, Chain) else []
        record = ScanRecord(
            id=scan_id or secrets.token_hex(8),
            transport=transport,
            owner=owner,
            token_hash=token_hash,
            chain=chain.name if isinstance(chain, Chain) else "",
            steps=steps,
            deliveries=delivering_steps(steps),
            protocol=one_line(header.text("measurementInformation/protocolName"), 100),
            expected_images=sum(
                math.prod(limit.count for name, limit in encoding.limits.items() if name in FRAME_COUNTERS)
                for encoding in header.encodings
            ),
        )
        with self._lock:
            if self.draining:
                raise LinkError("the server is shutting down; try again when it is back")
            if len(self.running()) >= (most := self.services.limits.open_scans):
                raise LimitError(f"the server has its limit of {most} open scans (limits.open_scans); try again later")
            self.services.check_ready()
            self.services.store.hold_spare()
            session = Session(self.services.store.create(record, header), record, self.services)
            session.log.info("opened over %s, chain '%s'", transport, record.chain)
            session.start(chain if isinstance(chain, AlohaError) else None)
            session.deliver()
            self._open[record.id] = session
        return session

    def find(self, scan_id: str) -> Session | None:
        if session := self._open.get(scan_id):
            return session
        folder = self.services.store.find(scan_id)
        return Session(folder, folder.read_record(), self.services) if folder else None

    def recover(self) -> None:
        """Go on with the scans that the last run left unfinished."""
        closed = []
        for folder in self.services.store.folders():
            try:
                record = folder.read_record()
                if record.closed:
                    closed.append((record, folder))
                    self.services.deliveries.follow(folder, record, lambda: WHOLE)
                else:
                    self._resume(folder, record)
            except StorageError as error:
                scan_log(folder.path.name).error("%s", error)
        for record, folder in sorted(closed, key=lambda scan: scan[0].created)[-_RECENT:]:
            with suppress(StorageError):
                bring_up_to_date(folder, record)
            self._recent.append(record)

    def _resume(self, folder: ScanFolder, record: ScanRecord) -> None:
        progress = folder.size()
        record.restarts = record.restarts + 1 if progress == record.progress_at_restart else 1
        record.progress_at_restart = progress
        record.deliveries = record.deliveries or delivering_steps(record.steps)
        session = self._open[record.id] = Session(folder, record, self.services)
        session.save()  # before the chain runs, in case that is what brings the server down
        session.log.info("resuming after a restart")
        refusal = None
        if record.restarts > self.services.limits.restarts:
            refusal = WorkerError(
                f"the server crashed {record.restarts} times during this scan (limits.restarts), so it is set aside "
                "with its data; try `aloha-mri scans rerun`"
            )
        session.start(refusal)
        session.deliver()
        if record.transport == "mrd":  # that protocol has no way to come back
            session.end(complete=False)

    def tend(self) -> None:
        """Obey cancel marks and requests to resend, end idle scans, and let go of closed ones."""
        idle_seconds = self.services.limits.idle_seconds
        for session in list(self._open.values()):
            if not session.saved:
                session.save()
            if session.state is State.CLOSED:
                if not session.saved and session.folder.path.exists():
                    continue
                with self._lock:
                    self._recent.append(self._open.pop(session.record.id).record)
            elif session.folder.is_marked("cancel"):
                session.cancel()
            elif session.state.takes_input and time.monotonic() - session.last_data > idle_seconds:
                session.end(complete=False, error=idle_error(idle_seconds))
        for request in resend.requests(self.services.store):
            if self.services.deliveries.abandon(request.name):
                self._resend(request.name)
                with suppress(OSError):
                    request.unlink()

    def _resend(self, scan_id: str) -> None:
        session = None
        try:
            if session := self.find(scan_id):
                readdress(session.folder, session.record, resend.present_destinations(session.record, self._library))
                session.save()
        except StorageError as error:
            scan_log(scan_id).error("%s", error)
        if session:
            session.deliver()

    def busy(self) -> bool:
        """Whether waiting a little could let a scan finish."""
        return any(
            not session.state.takes_input or time.monotonic() - session.last_data < _ACTIVE_SECONDS
            for session in self.running()
        )

    def suspend(self) -> None:
        for session in self.running():
            session.log.info("left in its journal for the next start")
            session.suspend()
