"""What a worker runs: one job, in as many parts as its device's memory demands."""

from contextlib import nullcontext
from dataclasses import replace

from aloha_mri.errors import AlohaError, DeviceError, LimitError, one_line
from aloha_mri.solver import backend
from aloha_mri.solver.admm import complete_admm
from aloha_mri.solver.backend import constant, namespace
from aloha_mri.solver.compression import Compression
from aloha_mri.solver.job import Cancel, Job, Report, Result
from aloha_mri.solver.planning import CPU_JOB_BYTES
from aloha_mri.solver.threads import usable_cores, using_threads


def solve(job: Job, device: str = "cpu", cancel: Cancel | None = None, threads: int | None = None) -> Result:
    """Complete a job's problems. `cancel` is called at every step, and stops the work by raising.

    With "cuda", host arrays go to the GPU once and come back once. Otherwise arrays are solved where they are.
    On the CPU, irls uses `threads`, or all cores. Their number does not change the result.
    """
    if device not in ("cpu", "cuda"):
        raise DeviceError(f"There is no device {one_line(device)!r}; use cpu or cuda.")
    team = using_threads(threads or usable_cores()) if job.options.solver == "irls" else nullcontext()
    callers_own: list[BaseException] = []

    def check() -> None:
        try:
            if cancel:
                cancel()
        except Exception as error:
            callers_own.append(error)
            raise

    on_gpu = device == "cuda" or backend.on_cuda(job.kspace)
    with backend.cuda_failures(callers_own) if on_gpu else nullcontext(), team:
        return _solve_in_parts(job, device == "cuda", check)


def _solve_in_parts(job: Job, upload: bool, cancel: Cancel) -> Result:
    from aloha_mri.solver.irls.problem import working_bytes  # late, since planning alone should start quickly

    total = job.kspace.shape[0]
    runs = -(-total // job.run)  # that are solved at once
    on_gpu = upload or backend.on_cuda(job.kspace)
    if on_gpu:
        runs = max(1, min(runs, backend.free_cuda_bytes() // working_bytes(job)))
    elif backend.on_host(job.kspace):  # a job that was sized for a GPU would take gigabytes
        runs = max(1, min(runs, CPU_JOB_BYTES * total // (job.run * job.kspace.nbytes)))
    parts, done = [], 0
    while done < total:
        try:
            part = job.take(range(done, min(done + runs * job.run, total)))
            result = _solve_runs(part.moved(backend.to_cuda) if upload else part, cancel)
            xp = namespace(result.kspace)
            if not bool(xp.isfinite(xp.sum(result.kspace))):  # a GPU's linear algebra fails with no exception
                failure = DeviceError if on_gpu else AlohaError
                raise failure("The solver produced values that are not finite; check the data and the options.")
            parts.append(result.moved(backend.to_host) if upload else result)
            done += runs * job.run
        except MemoryError:
            if runs == 1:
                kind, memory = (DeviceError, "the GPU's memory") if on_gpu else (LimitError, "memory")
                raise kind(f"One problem does not fit in {memory}; use fewer virtual_coils or frames.") from None
            runs //= 2
    if len(parts) == 1:
        return parts[0]
    kspace = namespace(parts[0].kspace).concat([part.kspace for part in parts])
    return Result(kspace, result.settings, tuple(report for part in parts for report in part.reports))


def _solve_runs(job: Job, cancel: Cancel) -> Result:
    """The first problems of all runs are one batch, then the second ones with those calibrations, and so on."""
    from aloha_mri.solver.irls.problem import complete_irls

    if job.options.solver == "admm":
        return _complete_admm(job, cancel)
    if job.run == 1:
        return complete_irls(job, cancel)
    total = job.kspace.shape[0]
    kspace = backend.zeros(job.kspace.shape, job.kspace)
    reports: dict[int, Report] = {}
    for place in range(min(job.run, total)):
        problems = range(place, total, job.run)
        calibrations = tuple(reports[at - 1].calibration for at in problems) if place else ()
        result = complete_irls(replace(job.take(problems), calibrations=calibrations), cancel)
        kspace[place :: job.run, ...] = result.kspace
        reports |= dict(zip(problems, result.reports, strict=True))
    return Result(kspace, result.settings, tuple(reports[at] for at in range(total)))


def _complete_admm(job: Job, cancel: Cancel) -> Result:
    xp, mask, compression = namespace(job.kspace), constant(job.mask, job.kspace), None
    if job.virtual_coils < job.kspace.shape[1]:
        compression = Compression.of(job)
        job = compression.compressed(job)
    solved = [
        complete_admm(problem, mask, job.options.model_copy(update={"noise": noise}), job.centre, cancel)
        for problem, noise in zip(xp.unstack(job.kspace), job.noise.tolist(), strict=True)
    ]
    kspace = xp.stack([kspace for kspace, _ in solved])
    return Result(compression.expanded(kspace) if compression else kspace, solved[0][1])
