"""The calls that most users need."""

import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from pydantic import ValidationError

from aloha_mri.errors import AlohaWarning, ConfigError, explain
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, on_host
from aloha_mri.solver.completion import Completion
from aloha_mri.solver.encodings.cartesian import plan
from aloha_mri.solver.encodings.noncartesian import plan_trajectory
from aloha_mri.solver.encodings.trajectory.inputs import checked_samples, checked_shape
from aloha_mri.solver.job import Cancel
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import CPU_JOB_BYTES, Plan
from aloha_mri.solver.solving import solve
from aloha_mri.solver.threads import usable_cores, using_threads

GPU_JOB_BYTES = 2**28


def complete(
    kspace: Tensor,
    mask: Tensor,
    *,
    calibration: Tensor | None = None,
    centre: tuple[int, ...] | None = None,
    cancel: Cancel | None = None,
    threads: int | None = None,
    return_error: bool = False,
    **options: Any,
) -> Tensor:
    """Fill the samples that were not measured. The result has the shape, dtype, device and scale of `kspace`.

    Args:
        kspace: (coil, ky, kx), (coil, frame, ky, kx), or (coil, kz, ky, kx) with `volume=True`; NumPy or CuPy.
            Values outside the mask are ignored.
        mask: True where a sample was measured, with one axis for each of a coil's, of full length or 1.
        calibration: A fully sampled block from the same coils, of any size and contrast. It supplies filters only.
        centre: DC's index on each k axis, if it is not n // 2.
        cancel: Called at every step; it stops the work by raising.
        threads: How many cores irls may use; all of them when not given. The result is the same.
        return_error: Give a pair: the result, and its estimated sum(|filled - full|^2) / sum(|full|^2). That is a
            float, or for a series a NumPy array with one for each frame. Too high an estimate is then a warning too.
        options: The fields of `Options`. With none, everything is chosen from the data.

    Warns with `AlohaWarning` when the sampling cannot support a good image.
    """
    checked = _checked(options, threads)
    with _team(checked, threads):
        completion = _completed(plan(kspace, mask, checked, calibration, centre=centre), cancel, threads, return_error)
    if not return_error:
        return completion.kspace
    return completion.kspace, _errors(completion, len(completion.kspace.shape) == 4 and not checked.volume)


def complete_off_grid(
    samples: Tensor,
    positions: Tensor,
    shape: tuple[int, int],
    *,
    frame: Tensor | None = None,
    cancel: Cancel | None = None,
    threads: int | None = None,
    return_error: bool = False,
    **options: Any,
) -> Tensor:
    """Centred Cartesian k-space, (coil, ky, kx), from radial, spiral or any other samples in a plane.

    The result has the dtype, device and scale of `samples`: a sample that lies on the grid is the result's value there.

    Args:
        samples: (coil, ...), such as (coil, spoke, sample); NumPy or CuPy.
        positions: (..., 2), each sample's kx and ky in cycles a field of view, from -n / 2 to n / 2.
        shape: The image's (ny, nx). An object that is larger than its field of view does not fold in.
        frame: For a series, each sample's frame from 0, broadcast to a coil's shape. The result is then
            (coil, frame, ky, kx).
        cancel, threads, return_error, options: As for `complete`.

    Warns with `AlohaWarning` when the samples cannot support a good image.
    """
    checked, shape = _checked(options, threads), checked_shape(shape)
    data = checked_samples(samples, positions, frame, shape, checked)
    cartesian = data.on_grid(shape)  # then a mask is the same data term, and cheaper
    with _team(checked, threads):
        work = plan(*cartesian, checked) if cartesian else plan_trajectory(data, shape, checked)
        completion = _completed(work, cancel, threads, return_error)
    kspace = completion.kspace[:, 0, ...] if frame is None else completion.kspace
    return (kspace, _errors(completion, frame is not None)) if return_error else kspace


def _team(options: Options, threads: int | None) -> AbstractContextManager[None]:
    return using_threads(threads or usable_cores()) if options.solver == "irls" else nullcontext()


def _completed(work: Plan, cancel: Cancel | None, threads: int | None, with_errors: bool) -> Completion:
    """What the sampling shows is said before the wait."""
    _warn(work.warnings)
    jobs = work.jobs(CPU_JOB_BYTES if on_host(work.kspace) else GPU_JOB_BYTES)
    completion = work.assemble(solve(job, cancel=cancel, threads=threads) for job in jobs)
    completion = work.judged(completion) if with_errors else completion
    _warn(text for text in completion.warnings if text not in work.warnings)
    return completion


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, AlohaWarning, stacklevel=4)


def _errors(completion: Completion, is_series: bool) -> Array | float:
    totals = [error.total for error in completion.errors]
    return np.array(totals) if is_series else float(totals[0])


def _checked(options: dict[str, Any], threads: int | None) -> Options:
    if threads is not None and not (isinstance(threads, int) and threads >= 1):
        raise ConfigError("threads must be a whole number from 1 up; leave it out to use every core.")
    try:
        return Options(**options)
    except ValidationError as error:
        raise ConfigError(f"Bad option ({explain(error)}); see aloha_mri.solver.Options.") from None
