"""EPI's polarities and shots, and spokes whose heads say too little."""

import numpy as np

from aloha_mri.mrd import Flag
from aloha_mri.simulate.epi import EpiSimulation
from aloha_mri.simulate.noncartesian import NonCartesianSimulation
from aloha_mri.sorting.noncartesian.padding import measured_part
from support.scans import edit, header_with, run, scan

CLEAN = scan((24, 24), 2)
AS_EPI = header_with(CLEAN.header, {"encoding/trajectory": "epi"})
RADIAL = NonCartesianSimulation(shape=(24, 24), coils=2)


def unflagged(made):
    return run(made.header, [edit(x, flags=int(x.head["flags"]) & ~Flag.REVERSE.bit) for x in made], "fft").findings


def in_turns():
    lines = [edit(x, x.data[:, ::-1], add=[Flag.REVERSE]) if n % 2 else x for n, x in enumerate(CLEAN)]
    return run(CLEAN.header, lines, "fft").findings


def misstated_echo():
    lines = [edit(line, center_sample=5, trajectory_dimensions=0) for line in RADIAL]
    bare = [type(line)(line.head, line.data) for line in lines]
    return run(RADIAL.header, bare, "fft", {"accumulator.angles": "golden"}).findings


def padded():
    measured_part(np.pad(np.ones((1, 8)), [(0, 0), (4, 0)]))
    return []


def epi(**more):
    return EpiSimulation(shape=(32, 32), coils=4, navigators=False, ramp_us=0, **more)


CASES = {
    "epi-by-flags": in_turns,
    "epi-shots": lambda: run(epi(shots=2).header, epi(shots=2), "fft").findings,
    "epi-unflagged": lambda: run(AS_EPI, CLEAN, "fft").findings,
    "epi-unreflected": lambda: unflagged(epi()),
    "epi-unreflected-reference": lambda: unflagged(epi(acceleration=2, reference="epi")),
    "spoke-echo": misstated_echo,
    "zero-padding": padded,
}
