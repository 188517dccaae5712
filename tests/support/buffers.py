"""Small undersampled buffers, as the accumulator gives them."""

from aloha_mri.gadgets import KSpace, ScanContext
from aloha_mri.gadgets.accumulator import Accumulator
from aloha_mri.simulate.masks import regular_lines
from support.off_grid import simulated
from support.scans import PARTITION, scan


def _only(header, lines):
    (buffer,) = (each for each in Accumulator().run(iter(lines), ScanContext(header)) if isinstance(each, KSpace))
    return buffer


def cartesian():
    made = scan((32, 24), 4, mask=regular_lines(32, 2, 12)[:, 0])
    return _only(made.header, made)


def radial(partitions=1, without=()):
    """`without` are partitions that it skips."""
    made, lines = simulated(shape=(24, 24), coils=2, acceleration=3, partitions=partitions)
    return _only(made.header, [line for line in lines if line.counter(PARTITION) not in without])
