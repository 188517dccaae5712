"""The GPU's code path. array-api-strict stands in for a device: it refuses host arrays and double precision."""

import ast
import importlib.util
import inspect
from collections import Counter
from dataclasses import replace
from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest

from aloha_mri import complete, solver
from aloha_mri.errors import ConfigError, DeviceError, LimitError
from aloha_mri.fourier import resize, to_kspace
from aloha_mri.simulate.masks import kt_lines, random_points, regular_lines
from aloha_mri.simulate.phantom import phantom_kspace
from aloha_mri.solver import Options, backend, device, plan, solve, solving
from aloha_mri.solver.irls import problem
from aloha_mri.solver.irls.penalties import Reweighting

DEVICE = strict.Device("no_float64")
ARRAY = type(strict.asarray(0))
VOLUME = to_kspace(np.stack([phantom_kspace((24, 20), 2, z=z) for z in np.linspace(-0.5, 0.5, 5)], axis=-1), (-1,))
PLANE_MASK = random_points((24, 20), 2)[..., None]
SERIES = np.stack([phantom_kspace((24, 20), 2, lesion=level) for level in (0.5, 1.5)], axis=1)


def difference(result, reference):
    return np.linalg.norm(result - reference) / np.linalg.norm(reference)


@pytest.fixture(scope="module")
def job():
    return next(plan(VOLUME, PLANE_MASK, Options(volume=True)).jobs())


@pytest.fixture
def reads(monkeypatch):
    """The size of each array that is read from the device."""
    sizes = []

    def counting(read):
        def counted(array, *arguments, **keywords):
            sizes.append(array.size)
            return read(array, *arguments, **keywords)

        return counted

    for name in ("__bool__", "__float__", "__int__", "__index__", "__complex__", "__dlpack__"):
        monkeypatch.setattr(ARRAY, name, counting(getattr(ARRAY, name)))
    return sizes


@pytest.fixture
def reweightings(monkeypatch):
    """The size of the batch at each reweighting."""
    batches, penalty = [], Reweighting.penalty

    def counted(self, pilot, *arguments, **keywords):
        batches.append(pilot.shape[0])
        return penalty(self, pilot, *arguments, **keywords)

    monkeypatch.setattr(Reweighting, "penalty", counted)
    return batches


@pytest.fixture
def uploads(monkeypatch):
    """Makes the strict device the GPU, and lists the shapes that go to it."""
    shapes = []

    def upload(array):
        shapes.append(array.shape)
        return strict.asarray(array, device=DEVICE)

    monkeypatch.setattr(backend, "to_cuda", upload)
    monkeypatch.setattr(backend, "free_cuda_bytes", lambda: 2**40)
    return shapes


@pytest.mark.filterwarnings("ignore::aloha_mri.AlohaWarning")
@pytest.mark.parametrize(
    ("kspace", "mask", "options"),
    [
        (SERIES, kt_lines(2, 24, 2), {}),
        (SERIES, np.arange(48).reshape(2, 24, 1) % 2 == np.arange(2)[:, None, None], {"extensions": False}),
        (VOLUME, PLANE_MASK, {"volume": True, "calibration": resize(VOLUME, (10, 10, 4)), "virtual_coils": 1}),
    ],
)
def test_device_arrays_stay_there_and_give_the_hosts_result(kspace, mask, options, reads, reweightings):
    result = complete(strict.asarray(kspace, device=DEVICE), mask, **options)
    assert len(reads) <= 8 + len(reweightings)
    assert max(reads) <= max(4, max(reweightings))
    assert (result.device, result.dtype) == (DEVICE, strict.complex64)
    assert difference(backend.to_host(result), complete(kspace, mask, **options)) < 1e-4


def test_a_batch_goes_up_once_and_comes_back_once(job, uploads, reads, reweightings):
    seen_at_each_step = []
    result = solve(job, "cuda", lambda: seen_at_each_step.append((len(reads), len(reweightings))))
    assert uploads == [job.kspace.shape]
    assert all(read <= reweighted for read, reweighted in seen_at_each_step)
    # Whether it is finite, the result, and one number of each problem after each reweighting.
    assert Counter(reads) == {1: 1, job.kspace.size: 1, len(job.kspace): len(reweightings)}
    assert difference(result.kspace, solve(job).kspace) < 1e-4


def test_calibrations_and_geometric_coils_work_on_the_device(uploads):
    job = next(plan(phantom_kspace((32, 48), 10), regular_lines(32, 2, 12), Options(virtual_coils=4)).jobs())
    first = solve(job, "cuda")
    reusing = replace(job, calibrations=(first.reports[0].calibration,))
    second = solve(reusing, "cuda")
    assert [result.reports[0].start for result in (first, second)] == ["predicted", "reused"]
    assert difference(first.kspace, solve(job).kspace) < 1e-4
    assert difference(second.kspace, solve(reusing).kspace) < 1e-4


def test_batches_fit_the_free_memory(job, uploads, monkeypatch):
    monkeypatch.setattr(backend, "free_cuda_bytes", lambda: 3 * problem.working_bytes(job) + 1)
    monkeypatch.setattr(problem, "complete_irls", lambda part, _: solver.Result(part.kspace, {}))
    assert difference(solve(job, "cuda").kspace, job.kspace) < 1e-5
    assert [shape[0] for shape in uploads] == [3, 2]


def limit_batches(monkeypatch, most):
    def limited(part, cancel):
        if part.kspace.shape[0] > most:
            raise MemoryError
        return solver.Result(part.kspace, {})

    monkeypatch.setattr(problem, "complete_irls", limited)


def test_running_out_of_memory_halves_the_batch(job, uploads, monkeypatch):
    limit_batches(monkeypatch, 2)
    assert difference(solve(job, "cuda").kspace, job.kspace) < 1e-5
    assert [shape[0] for shape in uploads] == [5, 2, 2, 1]


@pytest.mark.parametrize(("kind", "failure"), [("cuda", DeviceError), ("cpu", LimitError)])
def test_one_problem_that_does_not_fit_is_an_error(job, uploads, monkeypatch, kind, failure):
    limit_batches(monkeypatch, 0)
    with pytest.raises(failure, match="does not fit"):
        solve(job, kind)


def test_the_cpu_takes_a_gpus_batch_in_parts_of_its_own_size(job, monkeypatch):
    sizes = []
    monkeypatch.setattr(solving, "CPU_JOB_BYTES", 2 * job.kspace[0].nbytes)
    monkeypatch.setattr(
        problem, "complete_irls", lambda part, _: sizes.append(len(part.kspace)) or solver.Result(part.kspace, {})
    )
    np.testing.assert_array_equal(solve(job).kspace, job.kspace)
    assert sizes == [2, 2, 1]


def test_any_foreign_exception_on_a_gpu_is_the_devices_but_the_callers_own(job, uploads, monkeypatch):
    def fail(*_):
        raise RuntimeError("Failed to find CUDA headers.")

    with pytest.raises(RuntimeError):
        solve(job, "cuda", cancel=fail)
    monkeypatch.setattr(problem, "complete_irls", fail)
    with pytest.raises(DeviceError, match="RuntimeError: Failed to find CUDA headers"):
        solve(job, "cuda")
    with pytest.raises(RuntimeError):
        solve(job, "cpu")


def test_silent_nans_from_a_gpu_are_an_error(job, uploads, monkeypatch):
    monkeypatch.setattr(problem, "complete_irls", lambda part, _: solver.Result(part.kspace * float("nan"), {}))
    with pytest.raises(DeviceError, match="not finite"):
        solve(job, "cuda")


def test_the_self_test_passes_on_the_cpu():
    assert device.self_test("cpu", every_scan=True).difference < 1e-4


def test_the_self_test_catches_a_wrong_device(uploads, monkeypatch):
    monkeypatch.setattr(backend, "cuda_name", lambda: "Faulty")
    monkeypatch.setattr(device, "cuda_objection", str)
    monkeypatch.setattr(backend, "to_cuda", lambda array: 0.9 * array)
    with pytest.raises(DeviceError, match="Faulty solved"):
        device.self_test("cuda")


def test_choosing_a_device():
    assert device.choose_device("cpu").kind == "cpu"
    with pytest.raises(ConfigError, match="auto, cpu or cuda"):
        device.choose_device("gpu")
    chosen = device.choose_device("auto")
    if chosen.kind == "cpu":
        with pytest.raises(DeviceError, match="use the CPU") as caught:
            device.choose_device("cuda")
        assert chosen.reason in str(caught.value)


@pytest.mark.skipif(not importlib.util.find_spec("cupy"), reason="CuPy is not installed")
def test_cupy_has_every_name_and_keyword_that_the_solver_uses():
    """Needs the wheel, but no GPU."""
    import array_api_compat.cupy
    import cupy

    modules, checked = {"xp": array_api_compat.cupy, "cupy": cupy}, set()

    def resolve(node):
        if isinstance(node, ast.Name):
            return modules.get(node.id)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return {"namespace": modules["xp"], "_cupy": cupy}.get(node.func.id)
        if not isinstance(node, ast.Attribute) or (parent := resolve(node.value)) is None:
            return None
        checked.add(node.attr)
        return getattr(parent, node.attr)

    for path in Path(solver.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            function = resolve(node.func if isinstance(node, ast.Call) else node)
            if isinstance(node, ast.Call) and inspect.isfunction(function):
                inspect.signature(function).bind_partial(**{keyword.arg: None for keyword in node.keywords})
    assert {"memGetInfo", "eigh", "ifftn", "take"} <= checked


@pytest.fixture
def cupy():
    if device.choose_device("auto").kind != "cuda":
        pytest.skip("there is no working GPU")
    return importlib.import_module("cupy")


@pytest.mark.gpu
def test_the_gpu_passes_its_self_test_and_solves_jobs(cupy, job):
    test = device.self_test("cuda")
    assert (test.objection, test.difference < 1e-3) == ("", True)
    assert difference(solve(job, "cuda").kspace, solve(job).kspace) < 1e-3


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["irls", "admm"])
def test_cupy_arrays_come_back_as_cupy_arrays(cupy, name):
    mask = kt_lines(2, 24, 2)
    result = complete(cupy.asarray(SERIES), cupy.asarray(mask), solver=name)
    assert isinstance(result, cupy.ndarray)
    assert difference(result.get(), complete(SERIES, mask, solver=name)) < 1e-2
