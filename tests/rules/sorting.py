"""A scan for each guess that is made on the way from readouts to a buffer. Other tests check its images."""

from functools import partial

import numpy as np

from aloha_mri.fourier import to_image, to_kspace
from aloha_mri.mrd import Flag, parse_header
from aloha_mri.mrd.messages import Interrupted
from aloha_mri.simulate.epi import EpiSimulation
from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.scan import Simulation
from support.off_grid import simulated, stored
from support.scans import LINE, PARTITION, edit, header_with, limit, run, scan, space, traced

CLEAN, THREE = scan(), scan(slices=3)
LINES = list(CLEAN)
RADIAL, SPOKES = simulated()


def under(changes, lines=LINES):
    return header_with(CLEAN.header, changes), lines


def each(change):
    return CLEAN.header, [change(line) for line in LINES]


def repeated(gain):
    return CLEAN.header, [edit(line, line.data * gain**n, flags=0, average=n) for n in (0, 1) for line in LINES]


def as_planes(counter, number, announced=16):
    """A volume's header and readouts, with `number(kz)` in another counter. None leaves a partition out."""
    volume = scan((24, 16), partitions=16)
    header = header_with(volume.header, limit(PARTITION, maximum=0, center=0) | limit(counter, maximum=announced - 1))
    numbered = ((line, number(line.counter(PARTITION))) for line in volume)
    return header, [edit(line, **{PARTITION: 0, counter: n & 0xFFFF}) for line, n in numbered if n is not None]


def slices_as_partitions():
    lines = [edit(x, flags=0, slice=0, position=(0, 0, 0), **{PARTITION: x.counter("slice")}) for x in THREE]
    return THREE.header, lines


def swapped_counters():
    volume = scan((24, 16), partitions=12)
    return volume.header, [edit(x, **{LINE: x.counter(PARTITION), PARTITION: x.counter(LINE)}) for x in volume]


def interleaved_echoes():
    echoes = scan(frames=3)
    lines = [edit(x, flags=0, repetition=0, **{LINE: 3 * x.counter(LINE) + x.counter("repetition")}) for x in echoes]
    return header_with(echoes.header, limit("repetition", maximum=0)), lines


def numbered_in_turn(centre=0):
    sparse = scan(mask=regular_lines(48, 2, centre)[:, 0])
    header = header_with(sparse.header, {"encoding/parallelImaging/accelerationFactor/kspace_encoding_step_1": 2})
    return header, [edit(line, **{LINE: n}) for n, line in enumerate(sparse)]


def in_fft_order(axis=-1):
    volume = scan((24, 16), partitions=16)
    return volume.header, Simulation(np.fft.ifftshift(volume.kspace, axis), volume.mask)


def rounded_zeros(step=2):
    return CLEAN.header, Simulation(to_kspace(to_image(CLEAN.kspace * regular_lines(48, step, 12))), CLEAN.mask)


def backward(is_backward):
    return each(lambda x: edit(x, x.data[:, ::-1], add=[Flag.REVERSE]) if is_backward(x.counter(LINE)) else x)


def turning_back(line):
    order = slice(None, None, (-1) ** line.counter(LINE))
    return traced(edit(line, line.data[:, order]), line.counter(LINE) - 24, kx=np.arange(-20, 20)[order])


def with_reference(coils):
    reference = [edit(x, x.data[:coils], flags=Flag.CALIBRATION.bit, scan_counter=0) for x in LINES[18:30]]
    return CLEAN.header, [*reference, *LINES[1::2]]


def raw_data_correction():
    lines = [edit(x, add=[Flag.SURFACE_COIL_CORRECTION] * (20 <= x.counter(LINE) < 28)) for x in LINES]
    return under({"acquisitionSystemInformation/systemVendor": "SIEMENS"}, lines)


def sparse_epi():
    made = EpiSimulation((24, 24), 2)
    halved = [x if x.has(Flag.NOISE) else edit(x, x.data[:, ::2], center_sample=12) for x in made]
    dwell = made.header.xml.replace(f">{made._dwell}<", f">{2 * made._dwell}<")
    return parse_header(dwell), halved


def padded_spokes(filler=0, around=(0, 5)):
    def padded(line):
        wide = edit(line, np.pad(line.data, [(0, 0), around], "edge"))
        return stored(wide, np.pad(line.trajectory, [around, (0, 0)], constant_values=filler))

    return RADIAL.header, [padded(line) for line in SPOKES]


# Each gives a header, its messages, and any parameters.
SCANS = {
    "echo-slip": lambda: each(lambda line: edit(line, center_sample=22)),
    "unsampled-margin": lambda: (CLEAN.header, LINES[12:]),
    "fov-inferred": lambda: under(space("encoded", fov_x=0)),
    "no-recon-matrix": lambda: under(space("recon", y=0)),
    "lines-by-trajectory": lambda: each(lambda line: edit(traced(line, line.counter(LINE) - 24), **{LINE: 0})),
    "unnamed-trajectory": lambda: under({"encoding/trajectory": None}),
    "raw-data-correction": raw_data_correction,
    "epi-undersampled-readout": sparse_epi,
    "padded-trajectory": padded_spokes,
    "no-trajectory": lambda: (RADIAL.header, [*SPOKES[:9], stored(SPOKES[9]), *SPOKES[9:]]),
    "running-ids": lambda: each(lambda x: edit(x, measurement_uid=x.counter(LINE))),
    "separate-reference": lambda: with_reference(4),
    "bad-reference": lambda: with_reference(2),
    "late-lines": lambda: (CLEAN.header, [*LINES[:20], *LINES[21:], LINES[20]]),
    "partial-frame": lambda: (RADIAL.header, SPOKES, {"accumulator.spokes": 46}),
    "missing-images": lambda: (THREE.header, list(THREE)[:96]),
    "interrupted": lambda: (CLEAN.header, [*LINES, Interrupted()]),
    "broke-off": lambda: (CLEAN.header, [*LINES[:40], Interrupted()]),
    "ended-early": lambda: (CLEAN.header, LINES[:28]),
    "short-of-centre": lambda: (CLEAN.header, LINES[:20]),
    "fewer-lines": lambda: (CLEAN.header, LINES[12:]),
    "centre-from-data": lambda: each(lambda x: edit(x, **{LINE: x.counter(LINE) + 10})),
    "echo-unstated": lambda: each(lambda x: edit(x, x.data[:, 12:], center_sample=0)),
    "echo-misstated": lambda: each(partial(edit, center_sample=10)),
    "short-readouts": lambda: each(lambda x: edit(x, x.data[:, 8:32], center_sample=12)),
    "matrix-from-data": lambda: under(space("encoded", x=16) | space("recon", x=16)),
    "interleaved-echoes": interleaved_echoes,
    "one-partition": lambda: under(space("encoded", z=2) | space("recon", z=2)),
    "projection": lambda: under(space("encoded", z=8) | limit(PARTITION, maximum=7)),
    "partitions-in-counter": lambda: as_planes("slice", lambda kz: kz),
    "partitions-unclear": lambda: as_planes("slice", lambda kz: (kz + 8) % 16),
    "slices-as-partitions": slices_as_partitions,
    "swapped-counters": swapped_counters,
    "numbered-in-turn": numbered_in_turn,
    "echo-at-edge": in_fft_order,
    "spokes-as-lines": lambda: (header_with(RADIAL.header, {"encoding/trajectory": "cartesian"}), map(stored, SPOKES)),
    "zero-lines": lambda: each(lambda x: edit(x, x.data * (x.counter(LINE) != 5))),
    "zero-samples": lambda: each(lambda x: edit(x, x.data * (np.arange(40) >= 10))),
    "zero-frame": lambda: each(lambda x: edit(x, 0 * x.data)),
    "near-zero-lines": rounded_zeros,
    "repeats-differ": lambda: repeated(0.9),
    "repeats-disagree": lambda: repeated(0.6),
    "mixed-positions": lambda: each(lambda x: edit(x, position=(0, 0, 9 * (x.counter(LINE) % 2)))),
    "mixed-polarity": lambda: backward(lambda line: line < 24),
    "epi-by-flags": lambda: backward(lambda line: line % 2),
    "bipolar-trajectory": lambda: each(turning_back),
    "no-fov": lambda: under(space("encoded", fov_x=0) | space("recon", fov_x=0)),
    "fov-in-metres": lambda: under(space("recon", fov_x=0.04, fov_y=0.048)),
    "fov-too-large": lambda: under(space("recon", x=60, fov_x=60)),
    "fov-too-small": lambda: under(space("recon", x=4, fov_x=4)),
    "odd-pixels": lambda: under(space("recon", fov_z=0.005)),
    "squeezed": lambda: under(space("recon", x=20)),
}


def figures(result, rule):
    """The value and the threshold of a rule that fired once."""
    (finding,) = (finding for finding in result.findings if finding.rule == rule)
    return finding.value, finding.threshold


def findings(make):
    header, messages, *parameters = make()
    return run(header, messages, "fft", *parameters).findings


CASES = {rule: partial(findings, make) for rule, make in SCANS.items()}
