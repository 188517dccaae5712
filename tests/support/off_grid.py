"""Small scans off the grid, and ways to store them."""

from dataclasses import replace
from functools import cache

import numpy as np

from aloha_mri.fourier import nmse
from aloha_mri.simulate.noncartesian import NonCartesianSimulation
from support.scans import edit, run

SIZE = 32


@cache
def simulated(kind="radial", shape=(SIZE, SIZE), coils=3, **more):
    """The simulation and its readouts."""
    scan = NonCartesianSimulation(kind, shape, coils, **more)
    return scan, list(scan)


def stored(line, trajectory=None, **fields):
    """The readout with another trajectory, or with none."""
    trajectory = np.empty((0, 0)) if trajectory is None else trajectory
    return replace(edit(line, trajectory_dimensions=trajectory.shape[1], **fields), trajectory=trajectory.astype("f4"))


def gridded(header, lines, **parameters):
    """The fft chain, with these parameters of the accumulator."""
    return run(header, lines, "fft", {f"accumulator.{name}": value for name, value in parameters.items()})


def error(image, truth):
    """No scale is fitted."""
    assert image.data[0].shape == truth.shape
    return nmse(image.data[0], truth)
