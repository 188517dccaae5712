"""One scan on the server, whichever transport brought it. It holds the state, and tells its parts what to do.

Transports append to its intake and follow its results. In between, its chain runs in a thread of its own, so neither
a slow solver nor a slow client holds up the other side.
"""

import threading
import time
from collections.abc import Sequence

from aloha_mri.errors import AlohaError, CancelledError, LimitError, ProtocolError, StorageError
from aloha_mri.mrd.layout import END_BITS
from aloha_mri.server.logs import scan_log
from aloha_mri.server.scans.delivery import Output
from aloha_mri.server.scans.intake import Intake
from aloha_mri.server.scans.journal import RecordKind
from aloha_mri.server.scans.outcome import record_outcome
from aloha_mri.server.scans.results import Results
from aloha_mri.server.scans.run import Run
from aloha_mri.server.scans.services import Services
from aloha_mri.server.scans.state import Event, State
from aloha_mri.server.scans.store import ScanFolder, ScanRecord
from aloha_mri.wire.mrd import Bytes

_SHUTDOWN_SECONDS = 2


class _ShutdownError(CancelledError):
    """Stops a chain without ending its scan."""


class Session:
    def __init__(self, folder: ScanFolder, record: ScanRecord, services: Services) -> None:
        """Without `start` this is a view of a closed scan, whose output can be read."""
        self.folder, self.record, self.log = folder, record, scan_log(record.id)
        self.state = _state_in(record)
        self.changed = threading.Condition()
        self.last_data = time.monotonic()
        self.saved = True
        self._services = services
        self._intake: Intake | None = None
        self._results: Results | None = None
        self._run = Run(folder, record, services, self._notify)

    @property
    def stored(self) -> int:
        """The number of the last input message that would survive a power cut."""
        return self._intake.stored if self._intake else self.record.messages

    @property
    def output_size(self) -> int | None:
        """How much of the output journal is safe to send; None for all of it."""
        return self._results.size if self._results else None

    def deliver(self) -> None:
        """Have its PACS and folder follow its output."""

        def output() -> Output:
            with self.changed:
                return Output(self.output_size, complete=self.record.outcome is not None)

        self._services.deliveries.follow(self.folder, self.record, output)

    def start(self, refusal: AlohaError | None = None) -> None:
        """Go on from what the journals hold. With a `refusal`, the scan fails at once and only receives."""
        try:
            self._intake = Intake(self.folder, self.record, self.changed, self._services.on_change)
            self._results = Results(self.folder, self.record)
        except StorageError as damage:
            record_outcome(self.record, damage, self._services.metrics)
            self._enter(State.CLOSED)
            return
        self._enter(_state_in(self.record))
        if self.record.outcome:  # it had failed before a restart
            self._results.close()
            return
        if refusal:
            self._run.halt(refusal)
        self._run.start(self._intake, self._results, self._chain_ended)

    def require_receiving(self) -> Intake:
        if self.state is State.SUSPENDED:
            raise StorageError("the server is shutting down; send the scan again when it is back")
        if not (self._intake and self.state.takes_input):
            cause = self._intake.error if self._intake else None
            raise cause or ProtocolError("the scan has ended and takes no more data; send it again")
        return self._intake

    def receive(self, parts: Sequence[Bytes], flags: Sequence[int]) -> None:
        """Append whole MRD messages as the next input message. If the disk refuses them, the scan ends with that.

        `flags` are those of the readouts among them.
        """
        with self.changed:
            intake = self.require_receiving()
            try:
                self._services.check_disk(sum(map(len, parts)))
                intake.append(RecordKind.DATA, parts, urgent=any(each & END_BITS for each in flags))
            except StorageError as error:
                self.end(complete=False, error=error)
                raise
            self.record.readouts += len(flags)
        self.last_data = time.monotonic()
        self._services.metrics.readouts.inc(len(flags))

    def end(self, complete: bool = True, error: AlohaError | None = None, *, numbered: bool = False) -> None:
        """No more input will come. What has arrived is still reconstructed, and then the scan fails with `error`.

        Only a client's own end is `numbered`: ours must not acknowledge a message that never came.
        """
        with self.changed:
            if not (self._intake and self.state.takes_input):
                return
            self._intake.error = error
            try:
                self._intake.append(RecordKind.END if complete else RecordKind.BROKEN_OFF, numbered=numbered)
            except StorageError as failure:
                if numbered:  # its client is waiting for an acknowledgement, and can send it again
                    raise
                self._intake.error = failure
            self._enter(self.state.after(Event.INPUT_ENDED))

    def cancel(self) -> None:
        reason = CancelledError("the scan was cancelled; its raw data stay on the server")
        self._run.halt(reason)
        self.end(complete=False, error=reason)

    def suspend(self) -> None:
        """Stop for a shutdown. The next start goes on from the journals."""
        self._run.halt(_ShutdownError("the server is shutting down"), _SHUTDOWN_SECONDS)
        with self.changed:
            self.record.restarts = 0
            self._enter(self.state.after(Event.SHUTDOWN))

    def mark_delivered(self) -> None:
        if self.record.outcome == "done":
            self.folder.mark("delivered")

    def save(self) -> None:
        """If it fails, the journals still hold the scan, and the next start works it out again."""
        with self.changed:
            try:
                self._write_record()
            except StorageError as error:
                if self.saved:
                    self.log.error("%s", error)
                self.saved = False
            else:
                self.saved = True

    def _write_record(self) -> None:
        try:
            self.folder.write_record(self.record)
        except StorageError:
            self._services.store.give_up_spare()
            self.folder.write_record(self.record)

    def _chain_ended(self, failure: AlohaError | None) -> None:
        metrics = self._services.metrics
        with self.changed:
            if isinstance(failure, _ShutdownError) or self.state is State.SUSPENDED:
                return
            record_outcome(self.record, failure, metrics)
            if failure is None and self._results and self._results.last_image:
                metrics.latency.observe(max(0.0, self._results.last_image - self.last_data))
            self._enter(self.state.after(Event.CHAIN_ENDED))

    def _enter(self, state: State) -> None:
        """The only place where the state changes. It shows last, when the disk agrees with it."""
        with self.changed:
            if state is not State.SUSPENDED:
                self.record.receiving = state.takes_input
            if self._intake and state in (State.CLOSED, State.SUSPENDED):
                self._intake.close()
            if state in (State.STORING, State.CLOSED, State.SUSPENDED):
                self.save()
            self.state = state
        self._notify()

    def _notify(self) -> None:
        with self.changed:
            self.changed.notify_all()
        self._services.on_change()


def idle_error(seconds: float) -> LimitError:
    return LimitError(f"no data came for {seconds:g} s (limits.idle_seconds), so the scan was ended with what it had")


def _state_in(record: ScanRecord) -> State:
    return State.of(receiving=record.receiving, has_outcome=record.outcome is not None)
