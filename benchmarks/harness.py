"""What the server's benchmarks share. They borrow the tests' servers, relay and cluster."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from aloha_mri.client import Client
from aloha_mri.mrd import Acquisition
from aloha_mri.mrd.layout import changed
from aloha_mri.simulate.scan import Simulation
from support import chaos, scans
from support.cluster import dask_cluster
from support.processes import COMMAND, Server, wait_for

__all__ = [
    "COMMAND",
    "Server",
    "chaos",
    "dask_cluster",
    "linked",
    "peak_memory",
    "quiet",
    "repeated_slices",
    "scans",
    "timed",
    "wait_for",
]


def quiet(server: Server) -> Client:
    return Client(server.zmq, on_notice=lambda notice: None)


def linked(top: Path, links: Path) -> dict[str, str]:
    """The variables that make a new Python import the checkout at `top`. `links` is an empty folder."""
    (links / "aloha_mri").mkdir(parents=True)
    for source in (*(top / "core").iterdir(), *(top / name for name in ("gadgets", "server", "client", "cli"))):
        if source.name != "__pycache__":
            (links / "aloha_mri" / source.name).symlink_to(source.resolve())
    return {"PYTHONPATH": str(links)}


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def repeated_slices(one: Simulation, slices: int) -> Iterator[Acquisition]:
    """A long scan that takes no memory to make."""
    lines = list(one)
    for index in range(slices):
        for line in lines:
            head = changed(line.head, scan_counter=0)
            head["idx"]["slice"] = index
            yield replace(line, head=head)


@contextmanager
def peak_memory(server: Server) -> Iterator[list[float]]:
    """Its one element is the most megabytes that the server and its workers held together."""
    peak, over = [0.0], threading.Event()
    processes = [psutil.Process(server.process.pid), *server.workers()]

    def watch() -> None:
        while not over.wait(0.05):
            peak[0] = max(peak[0], sum(process.memory_info().rss for process in processes) / 1e6)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield peak
    finally:
        over.set()
