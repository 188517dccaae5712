"""A chain with no server around it. The input is already on disk, so it needs no journal."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing
from typing import Self

from threadpoolctl import threadpool_limits

from aloha_mri.corrections.noise_store import NoiseStore
from aloha_mri.errors import AlohaError, CancelledError, LinkError
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.chain import Chain, Step
from aloha_mri.gadgets.engine.executor import Executor, Solved, Task
from aloha_mri.mrd import Header, Image, Notice
from aloha_mri.server.scans.destinations import Feed, delivering_steps, destination
from aloha_mri.server.settings import Settings
from aloha_mri.server.workers.batches import size_of
from aloha_mri.server.workers.choice import make_pool
from aloha_mri.server.workers.running import Runner
from aloha_mri.solver import Job

_BYTES_HERE, _SECONDS_HERE = 16 << 20, 1.5
_RETRY_PAUSES = (0, 1)
_READ_SECONDS = 1  # a pipe may stay silent for good


def reconstruct(
    chain: Chain,
    header: Header,
    data: Iterable[object],
    settings: Settings,
    noise_store: NoiseStore | None = None,
    scan_id: str | None = None,
) -> Generator[Image | Notice]:
    with closing(_Input(data)) as source, closing(make_pool(settings, False)) as pool, closing(pool.lease()) as lease:
        pool.start(warm=False)
        limit = settings.limits.buffer_bytes
        is_plain = not (settings.scheduler or settings.workers) and pool.workers[0].kind == "cpu"
        workers = _HereAtFirst(lease, lease.capacity * settings.threads) if is_plain else lease
        scan = ScanContext(
            header, scan_id or new_id(), lease, buffer_bytes=limit, noise_store=noise_store, workers=workers
        )
        with threadpool_limits(1):  # the cores belong to the workers
            yield from chain.run(source, scan)


def new_id() -> str:
    return secrets.token_hex(8)


class _HereAtFirst:
    """A small scan is done before a worker has started, so this process takes the first jobs itself."""

    job_bytes: int | None = None

    def __init__(self, workers: Executor, threads: int) -> None:
        self.capacity, self._workers, self._threads = workers.capacity, workers, threads
        self._bytes, self._seconds = _BYTES_HERE, _SECONDS_HERE

    def submit(self, job: Job | Task) -> Future[Solved]:
        self._bytes -= size_of(job)
        if self._bytes < 0 or self._seconds < 0:
            return self._workers.submit(job)
        future: Future[Solved] = Future()
        future.set_result(Runner("cpu", self._threads, (), lambda: None, lambda: self._threads).run(job))
        self._seconds -= future.result().seconds
        return future


class _Input(Iterator[object]):
    """Input that a gadget may read from a thread of its own. Python hangs if it exits while one is inside h5py."""

    def __init__(self, data: Iterable[object]) -> None:
        self._items: Iterator[object] | None = iter(data)
        self._reading = threading.Lock()

    def __next__(self) -> object:
        with self._reading:
            if (items := self._items) is None:
                raise CancelledError("the reconstruction is over")
            return next(items)

    def close(self) -> None:
        self._items = None
        if self._reading.acquire(timeout=_READ_SECONDS):
            self._reading.release()


class Deliveries:
    """A chain's PACS and folder, with no journal behind them. Leaving the block raises if one lacks an image."""

    def __init__(self, chain: Chain, header: Header, scan_id: str) -> None:
        self._queues = [_Queue(step, header, scan_id) for step in delivering_steps(chain.steps)]

    def passing(self, results: Iterable[Image | Notice]) -> Iterator[Image | Notice]:
        for result in results:
            yield result
            if isinstance(result, Image):
                for queue in self._queues:
                    queue.add(result)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            for queue in self._queues if kind is None or issubclass(kind, AlohaError) else ():
                queue.finish()
        finally:
            for queue in self._queues:
                queue.target.abort()
        failures = [
            f"{len(queue.waiting)} images were not delivered: {queue.error}" for queue in self._queues if queue.error
        ]
        if failures and kind is None:
            raise LinkError("; and ".join(failures))


class _Queue:
    def __init__(self, step: Step, header: Header, scan_id: str) -> None:
        self.target = destination(step)
        self.waiting: deque[Image] = deque()
        self.error: AlohaError | None = None
        self._feed, self._files = Feed(self.target, header, scan_id), 0

    def add(self, image: Image) -> None:
        if self._feed.add(image):
            self.waiting.append(image)
        if not self.error:  # or each image would wait out the timeout
            self._send()

    def finish(self) -> None:
        self._feed.end()
        for pause in _RETRY_PAUSES:
            if self.waiting:
                time.sleep(pause)
                self._send()
        self.target.close()

    def _send(self) -> None:
        self.error = None
        try:
            while self.waiting and self._feed.is_ready(self.waiting[0].series, self.waiting[0].index):
                for files in self._feed.send(self.waiting[0], self._files):
                    self._files = files
                self._files = 0
                self.waiting.popleft()
        except AlohaError as error:
            self.error = error
