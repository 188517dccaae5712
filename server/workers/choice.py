"""Which workers a server gets: processes on its GPUs or cores, or a cluster."""

import os

from aloha_mri.errors import ConfigError
from aloha_mri.server.logs import log
from aloha_mri.server.settings import Settings
from aloha_mri.server.workers.pool import Pool
from aloha_mri.server.workers.process import ProcessWorker
from aloha_mri.solver.device import choose_device
from aloha_mri.solver.threads import usable_cores

_MOST_BY_DEFAULT = 8
# glibc would give the solver's temporary arrays back to the kernel, and fault them in again, at every step.
_KEEP_FREED_MEMORY = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(128 << 20))
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def make_pool(settings: Settings, tests_cpu: bool = True) -> Pool:
    """Without `tests_cpu`, a worker on the CPU makes no self-test: its first job shows as much."""
    if settings.scheduler:
        try:
            from aloha_mri.server.workers.cluster import cluster_pool
        except ImportError:
            raise ConfigError("a scheduler needs Dask; install aloha-mri with its `dask` extra") from None
        return cluster_pool(settings.scheduler, settings)
    device = choose_device(settings.device)
    count = settings.workers or device.count or min(usable_cores(), _MOST_BY_DEFAULT)
    log.info("device %s (%s); workers: %d, threads each: %d", device.kind, device.reason, count, settings.threads)
    shared = dict.fromkeys(_THREAD_VARIABLES, str(settings.threads)) | _KEEP_FREED_MEMORY
    gpus = visible_gpus(device.count)
    threads = max(settings.threads, usable_cores() // count) if gpus else settings.threads  # if the CPU takes over
    workers = [
        ProcessWorker(
            device.kind,
            settings.device,
            shared | ({"CUDA_VISIBLE_DEVICES": gpus[i % len(gpus)]} if gpus else {}),
            threads,
            tests_cpu,
        )
        for i in range(count)
    ]
    return Pool(workers, settings.limits.attempts)


def visible_gpus(count: int) -> list[str]:
    """Their names as a child process must be given them, which are the site's if it has chosen some."""
    chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in chosen.split(",")][:count] if chosen else [str(index) for index in range(count)]
