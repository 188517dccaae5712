"""A case for each rule about trajectories and gradient delays."""

from dataclasses import replace

import numpy as np

from aloha_mri.corrections.delays import estimate_delays
from aloha_mri.mrd.header import Space
from aloha_mri.trajectories.angles import Ordering, Spokes, choose_ordering, misfit, ordering_taken, projection
from aloha_mri.trajectories.columns import third_column
from aloha_mri.trajectories.units import find_scale, spoke_scale
from support import scans
from support.off_grid import SIZE, simulated
from support.scans import header_with, run

SCAN, LINES = simulated(golden=False)
PATHS = [line.trajectory[:, :2] for line in LINES]  # in cycles a pixel
IN_STEPS = [SIZE * path for path in PATHS]


def space(y=SIZE, x=SIZE, fov=200):
    return Space((1, y, x), (5, fov, fov))


def encoding(**spaces):
    return replace(SCAN.header.encodings[0], **{"encoded": space(), "recon": space()} | spaces)


def scaled(factor=1, unit=None, **spaces):
    return find_scale([factor * path for path in PATHS], encoding(**spaces), unit, None, len(PATHS)).findings


def spokes(count):
    numbers = np.arange(count)
    return Spokes(np.array([projection(line.data, SIZE) for line in LINES[:count]]), numbers, numbers, 0 * numbers)


def stacked(levels, partitions):
    return third_column(
        [np.pad(PATHS[0], [(0, 0), (0, 1)], constant_values=z) for z in levels], None, partitions, False
    )


def silently(function, *arguments):
    """For a function that returns no findings."""
    function(*arguments)
    return ()


def delays(spokes):
    return silently(estimate_delays, list(spokes), IN_STEPS)


def interpolated():
    finer = header_with(SCAN.header, scans.space("recon", x=2 * SIZE, y=2 * SIZE))
    return run(finer, LINES, "fft").images[0].findings


CASES = {
    "trajectory-unit-guessed": lambda: scaled(0.6),
    "trajectory-unit-misfit": lambda: scaled(unit="per-fov"),
    "trajectory-two-pixel-sizes": lambda: scaled(encoded=space(2 * SIZE, 2 * SIZE)),
    "trajectory-encoded-pixel": lambda: scaled(encoded=space(2 * SIZE, 2 * SIZE)),
    "trajectory-no-matrix": lambda: scaled(encoded=space(0, 0), recon=space(0, 0)),
    "trajectory-oblong-pixels": lambda: scaled(recon=space(SIZE // 4)),
    "trajectory-matrix-counts-readouts": lambda: scaled(recon=space(len(PATHS), 2 * SIZE)),
    "trajectory-no-fov": lambda: scaled(encoded=space(fov=0), recon=space(fov=0)),
    "trajectory-interpolated": interpolated,
    "spokes-oversampled": lambda: spoke_scale(SIZE, encoding(), None, len(PATHS)).findings,
    "spoke-angles": lambda: ordering_taken("golden", Ordering(111.25)),
    "spoke-angles-misfit": lambda: misfit(Ordering(111.25), spokes(len(LINES)), [len(LINES)], whole=True),
    "spokes-stop-short": lambda: silently(choose_ordering, "uniform", spokes(30), [30, len(LINES)], True, None),
    "third-column-weight": lambda: stacked([0.1, 0.2], 1)[1],
    "planes-skip-partitions": lambda: stacked([-0.5, -0.25, 0, 0.25], 8)[1],
    "gradient-delays": lambda: delays(np.roll(line.data, 1, axis=1) for line in LINES),
    "delay-from-echo": lambda: delays([np.sinc(0.35 * (np.arange(2 * SIZE) - SIZE - 0.5))[None]] * len(LINES)),
    "delays-misfit": lambda: delays(np.random.default_rng(0).standard_normal((len(LINES), 3, 2 * SIZE))),
}
