"""What a solve asks of a GPU: launches, waits and bytes; and on a real card, its time beside the CPU's.

    python benchmarks/device.py [--cases FOLDER] [--only NAME ...] [--definitions]

The counts need g++ and no GPU: the solver runs on the tests' stand-in for CuPy, with its kernels built for the host.
docs/benchmarks.md says what counts. If you have a card, please report both tables.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

import numpy as np
import protocols
from cases import load_cases, print_table

from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.executor import Solved, Task
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.server.workers.running import Runner
from aloha_mri.solver import Job, Options, Result, plan, solve
from aloha_mri.solver.device import choose_device, self_test
from aloha_mri.solver.irls.algebra import cuda_objection
from aloha_mri.solver.job import join
from aloha_mri.solver.threads import usable_cores

STANDIN = Path(__file__).resolve().parents[1] / "tests/support/standin"
BATCH = 8


def jobs(arguments: argparse.Namespace) -> Iterator[tuple[str, Job]]:
    """Each case's first job: a slice, or a window of frames."""
    for case in load_cases(arguments.cases):
        if not arguments.only or case.name in arguments.only:
            job = next(plan(case.measured, case.mask, Options()).jobs())
            yield case.name, job
            if arguments.definitions:
                yield f"{case.name}, no kernels", replace(job, options=Options(cpu_kernels=False))


def counted(name: str, job: Job) -> list[object]:
    from cupy import ledger

    ledger.clear()
    passes = solve(job, "cuda").reports[0].passes
    library = sum(count for kind, count in ledger.launches.items() if kind.startswith("cu"))
    gigabytes = ledger.traffic.total() / 1e9
    return [name, passes, ledger.launches.total(), library, len(ledger.waits), len(ledger.uploads), gigabytes]


class Card:
    """A worker in this process. The ledger holds its last buffer."""

    capacity, job_bytes, samples = 1, None, 0

    def submit(self, task: Task) -> Future[Solved]:
        from cupy import ledger

        ledger.clear()
        self.samples, future = task.nbytes, Future()
        future.set_result(Runner("cuda", 1, (), lambda: None, lambda: 1).run(task))
        return future


def whole_paths() -> Iterator[list[object]]:
    from cupy import ledger

    for protocol in (protocols.slices(1), protocols.time_series(2, 1), protocols.volume(32, (48, 64, 64))):
        scan = ScanContext(protocol.header, workers=(card := Card()))
        list(Library().chain("aloha").run(protocol.readouts(), scan))
        transfers = (figure for own in (ledger.uploads, ledger.waits) for figure in (len(own), sum(own) / 1e6))
        yield [protocol.name, card.samples / 1e6, *transfers]


def print_counts(arguments: argparse.Namespace) -> None:
    if objection := cuda_objection():
        raise SystemExit(f"The kernels cannot be counted: {objection}; install g++.")
    header = ["Case", "Reweightings", "Launches", "Of these, library calls", "Waits", "Uploads", "GB moved"]
    print_table(header, (counted(*named) for named in jobs(arguments)))
    print_table(["The last buffer, from readouts to image", "Its MB", "Uploads", "MB", "Waits", "MB"], whole_paths())


def warm_solve(job: Job, device: str) -> tuple[Result, float]:
    """The time includes both transfers."""
    solve(job, device)
    start = time.perf_counter()
    return solve(job, device), time.perf_counter() - start


def timed(name: str, job: Job) -> list[object]:
    (cpu, on_cpu), (gpu, on_gpu) = warm_solve(job, "cpu"), warm_solve(job, "cuda")
    in_a_batch = warm_solve(join([job] * BATCH), "cuda")[1] / BATCH
    difference = float(np.linalg.norm(gpu.kspace - cpu.kspace) / np.linalg.norm(cpu.kspace))
    return [name, on_cpu, on_gpu, in_a_batch, difference]


def print_times(arguments: argparse.Namespace) -> None:
    if (device := choose_device("auto")).kind != "cuda":
        print(f"No times, because there is no GPU: {device.reason}.")
        return
    cpu, gpu = f"Seconds, {usable_cores()} cores", f"Seconds, {self_test('cuda').description}"
    header = ["Case", cpu, gpu, f"The same, each of {BATCH} in a batch", "Difference"]
    print_table(header, (timed(*named) for named in jobs(arguments)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=Path, help="a folder of .npz cases; simulated ones without it")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the cases to take")
    parser.add_argument("--definitions", action="store_true", help="also solve without the kernels")
    parser.add_argument("--on-standin", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.on_standin:
        print_counts(arguments)
        return
    print_times(arguments)
    with tempfile.TemporaryDirectory() as cache:  # a process has one CuPy
        environment = os.environ | {"PYTHONPATH": str(STANDIN), "CUPY_CACHE_DIR": cache}
        sys.exit(subprocess.run([sys.executable, *sys.argv, "--on-standin"], env=environment, check=False).returncode)


if __name__ == "__main__":
    main()
