"""Workers on a dask.distributed cluster. Dask places the jobs; our pool only decides whose turn it is."""

import io
import pickle
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError as DaskCancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import cycle, islice
from typing import Any, cast
from xml.etree.ElementTree import Element, tostring

import dask
import distributed

from aloha_mri.data.readouts import Readouts
from aloha_mri.errors import CancelledError, ConfigError, DeviceError, LinkError, WorkerError, one_line
from aloha_mri.gadgets.engine.executor import Solved, in_order, taken_over
from aloha_mri.mrd import Header
from aloha_mri.server.logs import log
from aloha_mri.server.settings import Settings
from aloha_mri.server.workers.batches import BATCH_SECONDS, Work
from aloha_mri.server.workers.pool import MOST_GPU_LOSSES, Pool, Turn, WorkerLostError, without_gpu
from aloha_mri.server.workers.running import Runner
from aloha_mri.solver import Job
from aloha_mri.solver.device import choose_device, self_test
from aloha_mri.version import __version__

_CONNECT_SECONDS = 30
_CANCEL_POLL_SECONDS = 0.5
_KILLED = "this scan killed several Dask workers; rerun it with more memory or another chain"
_LEAST_MEMORY = 4 << 30  # of a worker; a long series or many coils take that


@dataclass
class _Device:
    """What a Dask worker's process solves on."""

    kind: str
    name: str
    gpu_failure: str = ""


_devices: list[_Device] = []  # this process's, once it has one


def _test_remotely(request: str, version: str) -> _Device:
    if version != __version__:
        raise ConfigError(
            f"a Dask worker has aloha-mri {__version__} and the server {version}; install the same on all"
        )
    if not _devices:
        try:
            kind = choose_device(request).kind
            _devices.append(_Device(kind, self_test(kind).description))
        except DeviceError as error:
            if request != "auto":
                raise
            _devices.append(_without_gpu(str(error)))
    return _devices[-1]


def _without_gpu(cause: str) -> _Device:
    return _Device("cpu", without_gpu(self_test("cpu"), cause), cause)


def _memory_limit() -> int | None:
    limit: int | None = distributed.get_worker().memory_manager.memory_limit
    return limit


class _Packer(pickle.Pickler):
    """A Dask worker cannot read the journal, so it is sent the bytes. It need not know who was scanned."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, Header):
            return _without_patient(value).__reduce__()
        return value.packed().__reduce_ex__(4) if isinstance(value, Readouts) else NotImplemented


@lru_cache(4)
def _without_patient(header: Header) -> Header:
    root = Element(header.root.tag)
    root.extend(part for part in header.root if part.tag not in ("subjectInformation", "studyInformation"))
    return Header(tostring(root, "unicode"), root, header.encodings)


def _packed(work: Work) -> bytes:
    _Packer(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(work)
    return file.getvalue()


def _solve_remotely(work: bytes, request: str, version: str, name: str) -> tuple[Solved, _Device, str]:
    """Also gives what the worker solves on from now, and its address."""
    stop, next_check = distributed.Event(name), time.monotonic() + _CANCEL_POLL_SECONDS

    def cancel() -> None:
        nonlocal next_check
        if time.monotonic() > next_check:
            next_check = time.monotonic() + _CANCEL_POLL_SECONDS
            if stop.is_set():
                raise CancelledError("the scan was cancelled")

    try:
        device = _test_remotely(request, version)
    except DeviceError as error:  # a worker that has been restarted: the scan is better served by its CPU
        _devices.append(device := _without_gpu(str(error)))

    def on_the_cluster(jobs: Iterator[Job]) -> Iterator[Solved]:
        """The planes of a volume."""
        with distributed.worker_client() as client:
            ahead = sum(client.nthreads().values()) + 1

            def submit(job: Job) -> Any:
                return client.submit(_solve_part, _packed(job), request, version, name, key=secrets.token_hex(16))

            try:
                yield from in_order(submit, lambda: ahead, jobs)
            except distributed.KilledWorker:
                raise WorkerError(_KILLED) from None

    warnings = (taken_over(device.gpu_failure),) if device.gpu_failure else ()
    # With one thread, since Dask shares out the cores.
    solved = Runner(device.kind, 1, warnings, cancel, lambda: 1, on_the_cluster).run(pickle.loads(work))
    if solved.cuda_error:
        _devices.append(device := _without_gpu(solved.cuda_error))
    return solved, device, distributed.get_worker().address


def _solve_part(*arguments: Any) -> Solved:
    return _solve_remotely(*arguments)[0]


class ClusterSlot:
    """The right to have one job on the cluster."""

    def __init__(self, client: distributed.Client, request: str, device: _Device) -> None:
        self._client, self._request = client, request
        self._name = self.device = f"Dask: {device.name}"  # of the worker that last answered
        self.kind, self._gpu_losses = device.kind, 0

    def start(self) -> None:
        with suppress(OSError, AttributeError):
            if self._client.status == "running" and self._client.nthreads():
                self.device = self._name
                return
        self.device = ""  # not ready; jobs wait on the scheduler until a worker joins

    def run(self, work: Work, turn: Turn) -> Solved:
        if self._client.status != "running":
            raise WorkerError("the Dask scheduler is gone; restart it and the server, then rerun the scan")
        name = f"aloha-{secrets.token_hex(8)}"
        future = self._client.submit(_solve_remotely, _packed(work), self._request, __version__, name, key=name)
        begun = time.monotonic()
        try:
            while not self._wait(future, 0.1):
                if time.monotonic() - begun > BATCH_SECONDS:
                    turn.pause()
                if turn.cancelled():
                    distributed.Event(name, self._client).set()  # Dask itself cannot stop a running task
                    raise CancelledError("the scan was cancelled")
            solved, device, address = future.result()
        except distributed.KilledWorker:  # Dask has made its own attempts
            raise WorkerError(_KILLED) from None
        except (DaskCancelledError, OSError) as error:
            raise WorkerLostError(f"the Dask cluster lost a job ({type(error).__name__})") from None
        finally:
            future.release()
        self.kind, self._name = device.kind, f"Dask: {device.name}"
        self.device = self._name
        self._gpu_losses = 0 if solved.device == "cuda" else self._gpu_losses + bool(solved.cuda_error)
        if solved.cuda_error and self._gpu_losses < MOST_GPU_LOSSES:
            self._restart(address, solved.cuda_error)
        return cast(Solved, solved)

    def _restart(self, address: str, cause: str) -> None:
        log.error("restarting the Dask worker %s: %s", address, cause)
        try:
            self._client.restart_workers([address])
        except (ValueError, OSError) as error:
            log.error("the Dask worker %s was not restarted, so restart it by hand: %s", address, error)

    def stop(self) -> None:
        self._client.close()

    @staticmethod
    def _wait(future: distributed.Future, seconds: float) -> bool:
        with suppress(TimeoutError, DaskCancelledError):
            future.exception(seconds)
        return bool(future.done())


def cluster_pool(address: str, settings: Settings) -> Pool:
    # A job travels in its task on purpose: when a worker dies, Dask can run a task again, but loses scattered data.
    dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        client.wait_for_workers(1, _CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise LinkError(
            f"no Dask scheduler with a worker answers at {address} ({one_line(error, 100)}); start them"
        ) from None
    try:
        # As tasks rather than through `run`, which would block the workers' heartbeats while kernels compile.
        threads = client.nthreads()
        tests = [client.submit(_test_remotely, settings.device, __version__, workers=[w], pure=False) for w in threads]
        devices = client.gather(tests)
        limits = client.gather([client.submit(_memory_limit, workers=[worker], pure=False) for worker in threads])
    except Exception as error:
        client.close()
        raise DeviceError(f"a Dask worker failed its self-test: {one_line(error)}") from None
    if scarce := [limit for limit in limits if limit and limit < _LEAST_MEMORY]:
        log.warning(
            "Dask kills a worker at %.1f GiB, which a large scan can need; start it with a higher --memory-limit",
            min(scarce) / 2**30,
        )
    of_threads = [device for device, count in zip(devices, threads.values(), strict=True) for _ in range(count)]
    chosen = islice(cycle(of_threads), settings.workers or len(of_threads))
    slots = [ClusterSlot(client, settings.device, device) for device in chosen]
    log.info("device Dask: %s; jobs at once: %d", ", ".join(sorted({device.name for device in devices})), len(slots))
    return Pool(slots, settings.limits.attempts)
