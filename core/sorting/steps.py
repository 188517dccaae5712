"""Which partition and line each readout is: by its stored trajectory if it has one, else by its counters."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.mrd.trajectory import Row, grid_steps

STEPS = ("kspace_encode_step_2", "kspace_encode_step_1")

BY_TRAJECTORY = Rule(
    "lines-by-trajectory",
    CHOICE,
    "the stored trajectory puts lines elsewhere than their counters do; following the trajectory",
)

_Counter = TypeVar("_Counter", int, Array)


def signed(counter: _Counter) -> _Counter:
    """MRD's counters have no sign, so a writer's line -1 arrives as 65535."""
    return (counter ^ 0x8000) - 0x8000


def find_steps(counters: Array, rows: Mapping[int, Row], encoding: EncodingSpace) -> Array:
    """(readout, kz and ky) from counters of that shape. `rows` are those of the readouts with a trajectory."""
    steps = signed(counters.astype(np.int64))
    if not rows or not BY_TRAJECTORY.is_on:
        return steps
    traced, places = list(rows), np.array(list(rows.values()))
    for axis, name in enumerate(STEPS):
        if (from_centre := grid_steps(places, axis, encoding)) is not None:
            steps[traced, axis] = from_centre + encoding.centre(name)
        elif axis == 1 and encoding.trajectory not in ("", "cartesian"):
            steps[traced, axis] = encoding.centre(name)  # all lie on one line; counters that differ may be angles
    return steps
