"""A scan for each guess that is made about its noise lines."""

from functools import partial

import numpy as np
from rules.sorting import CLEAN, LINES, THREE, findings, under

from support.scans import noise_lines

DEPENDENCY = {
    "measurementInformation/measurementDependency/dependencyType": "Noise",
    "measurementInformation/measurementDependency/measurementID": "../17",
}


def noise(*levels):
    return noise_lines(LINES[0], np.diag(levels))


SCANS = {
    "no-noise-scan": lambda: (CLEAN.header, LINES),
    "missing-noise-scan": lambda: under(DEPENDENCY),
    "bad-noise-scan": lambda: (CLEAN.header, [*noise(1, 1), *LINES]),
    "late-noise-scan": lambda: (THREE.header, [*THREE, *noise(1, 1, 1, 1)]),
    "noise-scan-channels": lambda: (CLEAN.header, [*noise(1, 1, 1, 0), *LINES]),
    "usual-noise-bandwidth": lambda: (CLEAN.header, [*noise(1, 1, 1, 1), *LINES]),
    "unfiltered-noise": lambda: (CLEAN.header, [*noise(1, 1, 1, 1), *LINES]),
}
CASES = {rule: partial(findings, make) for rule, make in SCANS.items()}
