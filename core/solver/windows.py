"""A slice or a series as jobs: windows of frames that are solved together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from aloha_mri.data.finding import Findings
from aloha_mri.solver.backend import Tensor
from aloha_mri.solver.options import Options

WINDOW_FRAMES, WHOLE_SERIES_FRAMES, ADMM_FRAMES = 12, 16, 32
WINDOW_BYTES = 2**28  # for one field of frame-by-frame matrices; irls holds three


def windows(shape: tuple[int, ...], options: Options) -> list[tuple[slice, slice]]:
    """Equal windows that slide over a (frame, ky, kx) series, each with the frames that are taken from it."""
    frames, ny, nx = shape
    size = ADMM_FRAMES
    if options.solver == "irls":
        fitting = max(4, int(np.sqrt(WINDOW_BYTES / (8 * ny * nx))))
        size = min(fitting, WHOLE_SERIES_FRAMES if frames <= WHOLE_SERIES_FRAMES else WINDOW_FRAMES)
    size, count = min(size, frames), -(-frames // size)
    starts = np.linspace(0, frames - size, count).round().astype(int).tolist()
    seams = [0, *((earlier + size + later) // 2 for earlier, later in pairwise(starts)), frames]
    return [(slice(start, start + size), slice(*kept)) for start, kept in zip(starts, pairwise(seams), strict=True)]


def by_windows(
    judge: Callable[[slice], Sequence[Findings]], shape: tuple[int, ...], options: Options
) -> tuple[Findings, ...]:
    """Each frame's findings, where `judge` gives those of all the frames in a window."""
    return tuple(
        own
        for window, kept in windows(shape, options)
        for own in judge(window)[kept.start - window.start : kept.stop - window.start]
    )


def solved_frames(results: Iterable[Tensor], shape: tuple[int, ...], options: Options) -> Iterator[Tensor]:
    """Each frame's (coil, ky, kx) from the windows' results."""
    for (window, kept), result in zip(windows(shape, options), results, strict=True):
        yield from (result[0, :, frame - window.start, ...] for frame in range(kept.start, kept.stop))
