"""Sorts a buffer's readouts into the planes that are solved one by one."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.fourier import Array, to_image
from aloha_mri.solver.encodings.noncartesian import NonCartesian
from aloha_mri.solver.encodings.trajectory.plane import Plane
from aloha_mri.sorting.noncartesian.tracing import Trajectory

UNMATCHED = Rule(
    "unmatched-readouts",
    CHOICE,
    "{value:.1%} of a stack's readouts lack their like in another partition, and are left out so that the rest can be"
    " transformed along kz",
    share=0.05,  # with more, each partition is solved by itself
)

_SAME_PATH = 0.02  # grid steps


def sort_into_planes(trajectory: Trajectory, frames: Array, rows: Array) -> NonCartesian:
    """`rows` are the readouts' partitions on the grid."""
    measured = tuple(np.unique(rows).tolist())
    members = [np.flatnonzero(rows == row) for row in measured]
    columns = _columns(trajectory.paths, frames, members) if len(members) > 1 else None
    planes = [_plane(trajectory, frames, own) for own in (members if columns is None else columns)]
    if columns is not None:
        slices = to_image(np.stack([plane.samples for plane in planes]), (0,))
        planes = [Plane(samples, planes[0].positions, planes[0].frame) for samples in slices]
    return NonCartesian(tuple(planes), measured, transformed=columns is not None)


def _plane(trajectory: Trajectory, frames: Array, chosen: Array) -> Plane:
    paths = [trajectory.paths[index] for index in chosen]
    samples = np.concatenate([trajectory.data[index] for index in chosen], axis=1)
    return Plane(samples, np.concatenate(paths), np.repeat(frames[chosen], [len(path) for path in paths]))


def _columns(paths: Sequence[Array], frames: Array, members: Sequence[Array]) -> Array | None:
    """(partition, column) of the readouts that lie above each other, or None if too many lie alone."""
    from scipy.spatial import KDTree

    ends = np.array([[len(path), *path[0], *path[len(path) // 3], *path[-1]] for path in paths])
    marks = np.column_stack([frames, ends])
    known = KDTree(marks[members[0]])
    same_as = known.query(marks, p=np.inf, distance_upper_bound=_SAME_PATH)[1]  # or len(members[0])
    # Repeats of one path may each match another of them, so all take the first.
    first_of = np.array([min(near) for near in known.query_ball_point(known.data, _SAME_PATH, p=np.inf)] + [-1])
    stacks: dict[int, list[list[int]]] = defaultdict(lambda: [[] for _ in members])
    for partition, own in enumerate(members):
        for index in own.tolist():
            stacks[int(first_of[same_as[index]])][partition].append(index)
    columns = np.array([column for stack in stacks.values() for column in zip(*stack, strict=False)], int)
    left_out = 1 - columns.size / len(paths)
    if columns.size < (1 - UNMATCHED.share) * len(paths) or set(frames[columns[:, 0]]) != set(frames):
        return None
    return columns.T if not left_out or UNMATCHED.fire(left_out, UNMATCHED.share) else None
