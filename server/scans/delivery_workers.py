"""A thread for each destination, which takes turns among the scans that owe it images."""

import json
import threading
import time
from collections.abc import Callable

from aloha_mri.errors import AlohaError, LinkError
from aloha_mri.server.logs import where
from aloha_mri.server.scans.delivery import Delivery, Output
from aloha_mri.server.scans.destinations import Destination, destination
from aloha_mri.server.scans.positions import PendingDelivery
from aloha_mri.server.scans.store import ScanFolder, ScanRecord

_POLL_SECONDS = 0.1
_TURN_SECONDS = 2
_IDLE_SECONDS = 10  # some PACS serve one association at a time
_SHUTDOWN_SECONDS = 2


class DeliveryWorkers:
    def __init__(self) -> None:
        self._workers: dict[str, _DeliveryWorker] = {}
        self._lock = threading.Lock()

    def follow(self, folder: ScanFolder, record: ScanRecord, output: Callable[[], Output]) -> None:
        """Take a scan to each of its destinations that lacks some of it."""
        for slot, step in enumerate(record.deliveries):
            with self._lock:
                key = json.dumps(step, sort_keys=True)
                worker = self._workers[key] = self._workers.get(key) or _DeliveryWorker(destination(step))
            delivery = Delivery(folder, record, slot, worker.target, output)
            delivery.position.finished &= record.outcome is not None  # a chain that starts over may give more
            if not delivery.position.finished:
                worker.take(delivery)

    def abandon(self, scan_id: str) -> bool:
        """Stop delivering a scan. True once no image of it is in flight."""
        found = [delivery for delivery in self._deliveries() if delivery.record.id == scan_id]
        for delivery in found:
            delivery.abandoned = True
        return not found

    def pending(self) -> list[tuple[ScanRecord, PendingDelivery]]:
        return [(each.record, pending) for each in self._deliveries() if (pending := each.pending).images]

    def busy(self) -> bool:
        """Whether waiting a little could let a delivery finish."""
        return any(each.record.outcome and not each.position.error for each in self._deliveries())

    def close(self) -> None:
        """Let the images in flight arrive, so that they need not be sent again."""
        workers, deadline = list(self._workers.values()), time.monotonic() + _SHUTDOWN_SECONDS
        for worker in workers:
            worker.stopping.set()
        for worker in workers:
            worker.thread.join(max(0, deadline - time.monotonic()))
            worker.target.abort()

    def _deliveries(self) -> list[Delivery]:
        return [delivery for worker in list(self._workers.values()) for delivery in list(worker.deliveries)]


class _DeliveryWorker:
    def __init__(self, target: Destination) -> None:
        self.target, self.stopping = target, threading.Event()
        self.deliveries: list[Delivery] = []
        self.thread = threading.Thread(target=self._work, name="delivery", daemon=True)
        self.thread.start()

    def take(self, delivery: Delivery) -> None:
        self.deliveries.append(delivery)

    def _work(self) -> None:
        last_sent = 0.0
        while not self.stopping.is_set():
            if sum(self._turn(delivery) for delivery in list(self.deliveries)):
                last_sent = time.monotonic()
                continue
            if not self.deliveries or time.monotonic() - last_sent > _IDLE_SECONDS:
                self.target.close()
            self.stopping.wait(_POLL_SECONDS)
        self.target.close()

    def _turn(self, delivery: Delivery) -> bool:
        """Whether anything was sent."""
        if delivery.abandoned or delivery.position.finished:
            self.deliveries.remove(delivery)
            return False
        if time.monotonic() < delivery.retry_at or self.stopping.is_set():
            return False
        deadline = time.monotonic() + _TURN_SECONDS
        try:
            return delivery.advance(lambda: time.monotonic() < deadline and not self.stopping.is_set())
        except LinkError as error:  # the others need not each wait to find that out
            for each in list(self.deliveries):
                if each is delivery or (each.pending.images and each.retry_at <= time.monotonic()):
                    each.postpone(error)
        except Exception as error:
            if not delivery.folder.path.exists():  # `scans remove`, or retention
                delivery.abandoned = True
            elif isinstance(error, AlohaError):
                delivery.postpone(error)
            else:
                delivery.postpone(AlohaError(f"delivering to {self.target.name} failed ({where(error)}); report it"))
        return False
