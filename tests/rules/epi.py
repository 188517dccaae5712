"""A case for each rule about EPI's linear phase."""

import numpy as np

from aloha_mri.corrections.epi.estimation import Estimate, follow, learn
from aloha_mri.corrections.epi.linear import Phase, corrected
from aloha_mri.corrections.epi.regridding import Regridder
from aloha_mri.fourier import to_kspace
from aloha_mri.simulate.phantom import add_noise, coil_maps, head
from support.scans import scan

SIZE = 48
LINE = np.arange(SIZE)
BACKWARD = LINE % 2 == 1
HEAD = np.pad(head((32, SIZE)), [(8, 8), (0, 0)])
FILLING = 1 + 0.5 * np.random.default_rng(0).standard_normal((SIZE, SIZE))


def coil_kspace(image=HEAD, coils=4):
    return add_noise(to_kspace(image * coil_maps(coils, (SIZE, SIZE))), 0.003)


def ghosted(constant, image=HEAD):
    return corrected(coil_kspace(image), BACKWARD, Phase(-constant, 0))


def accelerated(coils, navigators, has_reference=True):
    full, backward = coil_kspace(coils=coils), LINE % 4 == 2
    return learn(full * (LINE % 2 == 0)[:, None], backward, full[:, 12:36] if has_reference else None, navigators)


def oversampled():
    Regridder(None, 20, 200.0, 20).apply(next(iter(scan((8, 40)))))
    return ()


CASES = {
    "epi-oversampling-unstated": oversampled,
    "epi-one-direction": lambda: learn(coil_kspace(), LINE < 0, None, None).findings,
    "epi-phase-guessed": lambda: accelerated(4, None, has_reference=False).findings,
    "epi-navigators-overruled": lambda: learn(ghosted(0.2), BACKWARD, None, Phase(1.2, 0)).findings,
    "epi-navigators-barely-overruled": lambda: learn(ghosted(0.2, FILLING), BACKWARD, None, Phase(0.8, 0)).findings,
    "epi-phase-faint": lambda: follow(Estimate(Phase(0.2, 0)), ghosted(0.2, 0 * HEAD), BACKWARD).findings,
    "epi-prediction-poor": lambda: accelerated(3, Phase(0.7, 0)).findings,
    "epi-phase-jump": lambda: follow(Estimate(Phase(0.2, 0)), ghosted(1), BACKWARD).findings,
    "epi-opposite-phase": lambda: learn(ghosted(3), BACKWARD, None, None).findings,
    "epi-may-be-shifted": lambda: learn(ghosted(1.3, FILLING), BACKWARD, None, None).findings,
}
