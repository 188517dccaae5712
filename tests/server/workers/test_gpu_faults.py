"""A GPU that fails, as the stand-in for CuPy plays it in a real server's worker."""

import json

import pytest

from aloha_mri.client import Client
from aloha_mri.gadgets.engine.executor import Solved
from aloha_mri.server.workers import process
from aloha_mri.server.workers.pool import Turn, WorkerGoneError, WorkerLostError
from aloha_mri.simulate.masks import random_points
from support.gpu import needs_a_compiler, standin_gpu
from support.scans import assert_same_images, run, scan

SLICE = scan((24, 16), 2, acceleration=2)
VOLUME = scan((16, 8), 2, partitions=12, mask=random_points((12, 16), 2))
TURN = Turn("", lambda: False, 1, lambda: 1)
QUICK = {"aloha.effort": "fast", "aloha.filter_size": [3, 3]}


def reconstructed(server, simulation):
    """The device that solved it, and all that its client was told. The images must be right."""
    notices = []
    client = Client(server.zmq, on_notice=lambda notice: notices.append(notice.text))
    images = list(client.stream(simulation.header, simulation, parameters=QUICK))
    assert_same_images(images, run(simulation.header, simulation, parameters=QUICK).images)
    return images[0].meta["AlohaDevice"], " ".join(notices)


def shown(server):
    """The worker's device on the page, and the metrics."""
    (worker,) = json.loads(server.ready().get("/api/status")[1])["workers"]
    return worker["device"], server.get("/metrics")[1].decode()


def test_a_gpu_that_never_works_leaves_the_cpu_and_the_true_cause(own_server, tmp_path):
    (trouble := tmp_path / "trouble").write_text("elementwise cublas")
    server = own_server("--device=auto", STANDIN_TROUBLE=str(trouble), **standin_gpu(tmp_path))
    device, told = reconstructed(server, SLICE)
    assert device == "cpu"
    assert "cuBLASError: EXECUTION_FAILED" in told
    name, metrics = shown(server)
    assert name.startswith("CPU") and "cuBLASError" in name
    assert 'aloha_workers{device="cuda"} 0' in metrics and 'aloha_workers{device="cpu"} 1' in metrics
    assert server.log.read_text().count("a worker failed to start") == 3


@needs_a_compiler
def test_a_gpu_that_fails_in_a_scan_gets_a_new_process(own_server, tmp_path):
    trouble = tmp_path / "trouble"
    server = own_server("--device=cuda", STANDIN_TROUBLE=str(trouble), **standin_gpu(tmp_path))
    assert shown(server)[0] == "Stand-in GPU"
    assert reconstructed(server, VOLUME)[0] == "cuda"
    (first,) = server.workers()

    trouble.write_text("upload memory")
    device, told = reconstructed(server, VOLUME)
    assert (device, server.workers()) == ("cpu", [first])
    assert "does not fit in the GPU's memory" in told

    trouble.write_text("apply_penalty 700\ncompile headers")  # the second is for the next process
    device, told = reconstructed(server, SLICE)
    assert device == "cpu"
    assert "an illegal memory access" in told
    assert not first.is_running()

    name, metrics = shown(server)
    assert name.startswith("Stand-in GPU, without its fast kernels") and "Failed to find CUDA headers" in name
    assert 'aloha_workers{device="cuda"} 1' in metrics and "aloha_cpu_takeovers_total 2" in metrics
    device, told = reconstructed(server, SLICE)
    assert device == "cuda" and "without its fast kernels" in told
    assert "Traceback" not in server.log.read_text()


class Scripted(process.ProcessWorker):
    """With no process. Each start and each job on the GPU fails as it is told."""

    def __init__(self, request, start_failure=None, job_failure=None):
        super().__init__("cuda", request, {})
        self.starts, self.pauses, self._failures = [], [], (start_failure, job_failure)
        self._stopped.wait = self.pauses.append

    def _launch(self, without_kernels):
        self.starts.append((self.kind, without_kernels))
        if self.kind == "cuda" and self._failures[0]:
            raise self._failures[0]

    def _solve(self, job, device, warnings, turn):
        if device == "cuda" and isinstance(self._failures[1], Exception):
            raise self._failures[1]
        return Solved(job, "cpu", 0, warnings, cuda_error=self._failures[1] if device == "cuda" else "")


def test_restarts_back_off_and_end():
    worker = Scripted("cuda", start_failure=WorkerLostError("it died"))
    for _ in range(2):
        with pytest.raises(WorkerGoneError, match="does not start: it died"):
            worker.start()
    assert worker.starts == [("cuda", ""), ("cuda", ""), ("cuda", "it died")]
    assert worker.pauses == sorted(set(worker.pauses))


@pytest.mark.parametrize("failure", ["error 700", WorkerLostError("error 700")], ids=["raised", "crashed"])
def test_a_gpu_that_fails_job_after_job_loses_its_kernels_and_then_its_work(failure):
    worker = Scripted("cuda", job_failure=failure)
    for _ in range(4):
        worker.start()
        solved = worker.run("job", TURN)
    assert list(dict.fromkeys(worker.starts)) == [("cuda", ""), ("cuda", "error 700"), ("cpu", "")]
    assert solved.warnings == ("solved on the CPU, because the GPU failed: error 700",)


def test_a_job_that_kills_the_cpu_too_is_not_held_against_the_gpu(monkeypatch):
    def die(*_):
        raise WorkerLostError("out of memory")

    worker = Scripted("auto")
    monkeypatch.setattr(worker, "_solve", die)
    for _ in range(4):
        with pytest.raises(WorkerLostError):
            worker.run("job", TURN)
    assert set(worker.starts) == {("cuda", "")}
