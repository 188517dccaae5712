"""Routine protocols through a real server, at their real size and pace: how long is the wait for the last image?

    python benchmarks/pace.py [--only slices volume cine series long cores start] [--beside CHECKOUT]

It takes about fifteen minutes, 12 GB of memory and 8 GB of disk. With `--beside`, the server of another checkout
takes the same scans, and the figures are given as ours over theirs too.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # GRAPPA is timed on one core

import numpy as np
import protocols
import psutil
from cases import print_table
from harness import COMMAND, Server, linked, peak_memory, quiet, scans, timed

from aloha_mri import complete
from aloha_mri.fourier import nmse
from aloha_mri.mrd import Acquisition
from aloha_mri.simulate.masks import kt_lines, regular_lines
from aloha_mri.simulate.phantom import phantom_kspace

PROTOCOLS = {
    "slices": protocols.slices,
    "volume": protocols.volume,
    "cine": protocols.cine,
    "series": protocols.time_series,
}


class Streamed(NamedTuple):
    wait: float
    server: float  # processor seconds
    workers: float
    total: float
    error: float
    gigabytes: float


def stream(protocol: protocols.Protocol, variables: dict[str, str]) -> tuple[Streamed, list[float], float, float]:
    """Also each image's wait, from when its last readout was due; and the scan's seconds and gigabytes."""
    scan_seconds, size, due, waits = 0.0, 0, {}, []

    def scanner() -> Iterator[Acquisition]:
        nonlocal scan_seconds, size
        for line in protocol.readouts():
            scan_seconds, size = scan_seconds + protocol.line_seconds, size + line.data.nbytes
            due[line.counter("repetition"), line.counter("slice")] = start + scan_seconds
            if (early := start + scan_seconds - time.perf_counter()) > 0:
                time.sleep(early)
            yield line

    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder), f"--workers={len(os.sched_getaffinity(0))}", **variables) as server,
        peak_memory(server.ready()) as peak,
    ):
        processes = [psutil.Process(server.process.pid), *server.workers()]
        idle = [sum(process.cpu_times()[:2]) for process in processes]
        start = time.perf_counter()
        for last in quiet(server).stream(protocol.header, scanner()):
            waits.append(time.perf_counter() - due[last.counters["repetition"], last.counters["slice"]])
        used = [sum(process.cpu_times()[:2]) - before for process, before in zip(processes, idle, strict=True)]
    error = nmse(last.data.squeeze(), protocol.last_truth())
    return (
        Streamed(waits[-1], used[0], sum(used[1:]), sum(used), error, peak[0] / 1000),
        waits,
        scan_seconds,
        size / 1e9,
    )


def streamed(names: list[str], other: dict[str, str] | None) -> None:
    ratios = []

    def rows() -> Iterator[list[object]]:
        for protocol in (PROTOCOLS[name]() for name in names):
            ours, _, seconds, size = stream(protocol, {})
            if other:
                ratios.append([protocol.name, *np.divide(ours, stream(protocol, other)[0])])
            start = time.process_time()
            image = protocol.last_by_grappa()
            by_grappa = (time.process_time() - start) * protocol.grappa_runs, nmse(image, protocol.last_truth())
            yield [protocol.name, seconds, size, *ours, *by_grappa]

    columns = ["Wait, s", "Server, processor s", "Workers'", "Both", "NMSE of the last image", "Peak GB"]
    print_table(["Protocol", "Scan, s", "GB", *columns, "GRAPPA's processor s", "GRAPPA's NMSE"], rows())
    if other:
        print_table(["Ours over theirs", *columns], ratios)


def long_series() -> None:
    protocol = protocols.time_series(100)
    ours, waits, *_ = stream(protocol, {})
    tenths = [max(part) for part in np.split(np.array(waits), 10)]
    columns = [f"{tenth + 1}" for tenth in range(10)]
    print_table(["Longest wait in each tenth, s", *columns, "Peak GB"], [[protocol.name, *tenths, ours.gigabytes]])


def starting(other: dict[str, str] | None) -> Iterator[list[object]]:
    """The median of seven runs by the clock, after one that fills Python's and the compiler's caches."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        scan = scans.saved(Path(folder, "scan.h5"), scans.scan((128, 128), 8, mask=regular_lines(128, 2)[:, 0]))
        for arguments in (["info", scan], ["recon", scan, "-o", Path(folder, "image.h5")]):
            run = partial(subprocess.run, [*COMMAND, *arguments], check=True, capture_output=True)
            checkouts = [{}, other] if other else [{}]
            runs = [[timed(partial(run, env=environment | own)) for own in checkouts] for _ in range(8)]
            ours, *theirs = np.median(runs[1:], axis=0)
            yield [arguments[0], ours, ours / theirs[0] if theirs else None]


def cores() -> Iterator[list[object]]:
    lone_jobs = {
        "One slice, 20 coils, 320 x 320, R=2": (phantom_kspace((320, 320), 20, noise=0.01), regular_lines(320, 2)),
        "One cine, 16 coils, 12 frames of 144 x 192, R=4": (
            protocols.beating(16, 12, (144, 192)),
            kt_lines(12, 144, 4),
        ),
    }
    for name, (kspace, mask) in lone_jobs.items():
        results, seconds = {}, {1: [], 2: []}
        for threads in [1, 2] * (8 if kspace.ndim == 3 else 2):
            start = time.perf_counter()
            results[threads] = complete(kspace, mask, threads=threads)
            seconds[threads].append(time.perf_counter() - start)
        one, two = map(min, seconds.values())
        yield [name, one, two, one / two, np.array_equal(*results.values())]


def main() -> None:
    sections = [*PROTOCOLS, "long", "cores", "start"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--beside", type=Path, help="the top of another checkout")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as links:
        other = linked(arguments.beside, Path(links)) if arguments.beside else None
        if names := [name for name in PROTOCOLS if name in arguments.only]:
            streamed(names, other)
        if "long" in arguments.only:
            long_series()
        if "cores" in arguments.only:
            print_table(["A lone job", "Seconds on one core", "On two", "Ratio", "The same bits"], cores())
        if "start" in arguments.only:
            print_table(["One slice, 8 coils, 128 x 128, R=2", "Seconds", "Over theirs"], starting(other))


if __name__ == "__main__":
    main()
