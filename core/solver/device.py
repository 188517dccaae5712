"""Which device solves, and its self-test."""

import platform
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aloha_mri.errors import ConfigError, DeviceError, one_line
from aloha_mri.fourier import Array
from aloha_mri.solver import backend
from aloha_mri.solver.irls.algebra import algebra_for, cuda_objection
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import Plan
from aloha_mri.solver.self_test_problems import PROBLEMS
from aloha_mri.solver.solving import solve

LARGEST_DIFFERENCE = 1e-2  # rounding differs between devices, and the iterations amplify it


@dataclass(frozen=True)
class Device:
    kind: Literal["cpu", "cuda"]
    count: int  # of GPUs
    reason: str


@dataclass(frozen=True)
class SelfTest:
    name: str
    difference: float  # relative, from the array-API result on the CPU
    objection: str  # why a GPU does without its kernels

    @property
    def description(self) -> str:
        return f"{self.name}, without its fast kernels: {self.objection}" if self.objection else self.name


def choose_device(request: str) -> Device:
    """`request` is auto, cpu or cuda."""
    if request not in ("auto", "cpu", "cuda"):
        raise ConfigError(f"There is no device {one_line(request)!r}; use auto, cpu or cuda.")
    if request == "cpu":
        return Device("cpu", 0, "the CPU was asked for")
    try:
        count = backend.cuda_count()
    except DeviceError as error:
        if request == "cuda":
            raise
        return Device("cpu", 0, str(error).partition(";")[0])
    return Device("cuda", count, f"CuPy found {count} GPU{'s' * (count > 1)}")


def self_test(kind: str, every_scan: bool = False, without_kernels: str = "") -> SelfTest:
    """Solve small problems, which also compiles the kernels. A wrong result raises DeviceError.

    A GPU gets `every_scan` in any case, since it loads each of its libraries only at the first call. It does not try
    its kernels if a reason to do `without_kernels` is given.
    """
    name, objection = f"CPU ({platform.machine()})", ""
    if kind == "cuda":
        with backend.cuda_failures():
            name, objection = backend.cuda_name(), cuda_objection(without_kernels)
    scans = list(PROBLEMS) if every_scan or kind == "cuda" else ["a series"]
    difference = max(_tried(scan, kind, name) for scan in scans)
    if kind == "cpu":
        _compile_the_rest()
    return SelfTest(name, difference, objection)


def _compile_the_rest() -> None:
    """The kernels that a small series does not need. Radial spokes and many coils would take longer at every start."""
    images, factors = np.zeros((1, 1, 1, 8, 8), np.complex64), np.zeros((3, 1, 8, 8), np.float32)
    algebra = algebra_for(images, Options())
    algebra.half_step_operator(factors)(images.copy(), images)
    algebra.mix_columns(np.zeros((1, 8, 1, 1), np.complex64), images[0])


def _tried(scan: str, kind: str, name: str) -> float:
    problem = PROBLEMS[scan]()
    result = _complete(problem.plan, kind)
    plain = replace(problem.plan, options=problem.plan.options.model_copy(update={"cpu_kernels": False}))
    difference = _distance(result, _complete(plain, "cpu"))
    improved = _distance(result, problem.truth) < _distance(problem.unsolved, problem.truth) / 2
    if not (difference < LARGEST_DIFFERENCE and improved):
        raise DeviceError(
            f"{name} solved the test of {scan} wrongly (it differs from the reference by {difference:.2g});"
            " reinstall the package, and on a GPU check the driver."
        )
    return difference


def _complete(work: Plan, kind: str) -> Array:
    return np.asarray(work.assemble(solve(job, kind) for job in work.jobs()).kspace)


def _distance(result: Array, reference: Array) -> float:
    return float(np.linalg.norm(result - reference) / np.linalg.norm(reference))
