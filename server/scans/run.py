"""A scan's chain, from its intake to its results, in a thread of its own."""

import threading
from collections.abc import Callable

from aloha_mri.corrections.noise_store import NoiseStore
from aloha_mri.errors import AlohaError, CancelledError
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.mrd import Image
from aloha_mri.server.scans.intake import Intake
from aloha_mri.server.scans.results import Results
from aloha_mri.server.scans.services import Services
from aloha_mri.server.scans.store import ScanFolder, ScanRecord


class Run:
    def __init__(self, folder: ScanFolder, record: ScanRecord, services: Services, notify: Callable[[], None]) -> None:
        """`notify` wakes all who wait for this scan, the chain included."""
        self._folder, self._record, self._services, self._notify = folder, record, services, notify
        self._lease = services.pool.lease(record.id)
        self._halt: AlohaError | None = None
        self._thread: threading.Thread | None = None

    def start(self, intake: Intake, results: Results, on_end: Callable[[AlohaError | None], None]) -> None:
        """Run from the first readout. `on_end` gets the failure, if there is one."""

        def work() -> None:
            failure = self._attempt(intake, results)
            self.halt(CancelledError("the scan is over"))  # for the threads that read ahead of the chain
            results.close()
            on_end(failure)

        self._thread = threading.Thread(target=work, name="chain", daemon=True)
        self._thread.start()

    def halt(self, reason: AlohaError, wait_seconds: float = 0) -> None:
        """The first reason given becomes the run's failure."""
        self._halt = self._halt or reason
        self._notify()
        self._lease.close()
        if wait_seconds and self._thread:
            self._thread.join(wait_seconds)

    def _attempt(self, intake: Intake, results: Results) -> AlohaError | None:
        try:
            self._reconstruct(intake, results)
        except AlohaError as error:
            return self._halt or error
        except Exception as error:
            failure = AlohaError(f"the server failed ({type(error).__name__}); report it, with the server's log")
            failure.__cause__ = error
            return failure
        return intake.error

    def _reconstruct(self, intake: Intake, results: Results) -> None:
        self._check_halt()
        chain = Chain.build(self._record.chain, self._record.steps)
        for result in chain.run(intake.follow(self._check_halt), self._context()):
            if results.add(result):
                self._services.metrics.images.inc(isinstance(result, Image))
                self._notify()
        intake.sync()

    def _check_halt(self) -> None:
        if self._halt:
            raise self._halt

    def _context(self) -> ScanContext:
        services, record, publish = self._services, self._record, self._services.publish
        return ScanContext(
            self._folder.header(),
            record.id,
            self._lease,
            buffer_bytes=services.limits.buffer_bytes,
            scratch=self._folder.path,
            noise_store=NoiseStore(services.store.noise, record.owner),
            publish=(lambda image: publish(record.id, image)) if publish else None,
            previews=services.previews,
            check_cancelled=self._check_halt,
            add_time=lambda gadget, seconds: services.metrics.gadget_seconds.labels(gadget).inc(seconds),
            workers=self._lease,
            is_watched=services.is_watched,
            check_disk=services.check_disk,
        )
