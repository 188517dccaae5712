"""A case for each rule about channels, spikes and motion."""

import numpy as np

from aloha_mri.corrections.spikes.outshining import without_spikes
from aloha_mri.fourier import to_image, to_kspace
from aloha_mri.simulate.phantom import add_noise, head, phantom_kspace
from aloha_mri.simulate.scan import Simulation
from support.damage import COILS, EVERY, FULL, LINE, NX, NY, SHIFT_X, changed, repaired, spiked
from support.off_grid import SIZE, simulated
from support.scans import run

OFFSET = np.abs(LINE - NY // 2)
SMOOTH = add_noise(FULL * np.outer(np.hanning(NY), np.hanning(NX)) ** 2, 0.003)


def found(kspace, lines=EVERY, **more):
    return repaired(kspace, lines, **more).findings


def with_channel(samples, others=FULL):
    return found(np.concatenate([others[1:], samples[None]]))


def detail_next_to_one_coil():
    detail = np.zeros((NY, NX))
    detail[20:44, 8:16] = 3 * np.random.default_rng(1).standard_normal((24, 8))
    return with_channel(SMOOTH[0] + to_kspace(detail), SMOOTH)


def tagging():
    return found(FULL + 0.4 * sum(np.roll(FULL, (16 * side, 12 * side), (1, 2)) for side in (-1, 1)), LINE % 2 == 0)


def narrow_echo():
    wide = np.pad(head((3 * NY, NX))[NY:-NY], [(0, 0), (NX // 2, NX // 2)])
    return found(add_noise(np.roll(to_kspace(wide), (1, 8), (0, 1))[None], 0.03))


def peak_without_a_twin():
    return found(FULL + 0.5 * np.roll(phantom_kspace((NY, NX), COILS, noise=0), (16, 12), (1, 2)), LINE % 2 == 0)


def outshining(*places):
    scan = Simulation(spiked(FULL, *places, height=30)[None, :, None, None], EVERY)
    return run(scan.header, scan, "fft").findings


def off_centre():
    _, spokes = simulated()
    return without_spikes([each.data for each in spokes], [SIZE * each.trajectory + 10 for each in spokes]).doubts


def centric_step():
    outer = to_kspace(to_image(FULL) * np.random.default_rng(2).choice([-1, 1], NX))
    return found(np.where(OFFSET[:, None] > 12, outer, FULL))


def inversion_null():
    valley = np.minimum(0.3 * 1.15 ** np.abs(LINE - 14), 1)
    return found(changed([14], 0.3 * SHIFT_X, FULL * valley[:, None]))


def null_through_partitions():
    volume = add_noise(FULL[:4, None] * np.hanning(8)[1:-1, None, None], 0.003)
    volume[:, 2:4, 24] *= 0.2
    return found(volume)


CASES = {
    "dead-channel": lambda: with_channel(0 * FULL[0]),
    "noisy-channel": lambda: with_channel(add_noise(FULL[0], 0.3)),
    "channel-has-gain": lambda: with_channel(10 * SMOOTH[0], SMOOTH),
    "channel-sees-detail": detail_next_to_one_coil,
    "spike": lambda: found(spiked(FULL, (8, 50))),
    "spike-outshines-echo": lambda: outshining((8, 50)),
    "spikes-in-echo-column": lambda: outshining((8, 32), (20, 32)),
    "trajectory-off-centre": off_centre,
    "reference-spike": lambda: found(FULL, reference=spiked(FULL, (24, 50))[:, None, 20:44]),
    "spike-costs-line": lambda: found(spiked(FULL, (12, slice(20, 30)))),
    "too-many-spikes": lambda: found(spiked(FULL, *((line, slice(2, 10)) for line in range(2, NY, 6)))),
    "spike-is-bright-line": lambda: found(changed([20], 30)),
    "spike-is-echo": lambda: found(np.roll(phantom_kspace((NY, NX), COILS), 4, axis=2), LINE % 4 == 0),
    "spike-is-narrow-echo": narrow_echo,
    "spike-has-twin": tagging,
    "spike-sharper-than-echo": lambda: found(spiked(FULL, (10, 5), (54, 59))),
    "spike-is-predicted": peak_without_a_twin,
    "damaged-lines": lambda: found(changed([20], 0.3)),
    "unfilled-lines": lambda: found(changed([20], 0.3), fills_gaps=False),
    "line-amplitude-jump": lambda: found(changed([20], 0.3)),
    "line-phase-jump": lambda: found(changed([20], np.exp(1j))),
    "line-correlation-loss": lambda: found(changed([20], SHIFT_X)),
    "motion": lambda: found(changed(LINE[3:60:4], SHIFT_X)),
    "motion-step": lambda: found(changed(LINE[55:], np.exp(1j), FULL * np.hanning(NY + 8)[4:-4, None])),
    "large-motion-step": lambda: found(changed(LINE[38:], SHIFT_X)),
    "motion-step-has-twin": centric_step,
    "lines-contrast-step": lambda: found(changed([20], 0.3, changed(LINE[44:], 0.5))),
    "lines-sign-change": lambda: found(changed([20], 0.3, changed(LINE[44:], -1))),
    "lines-inversion-null": inversion_null,
    "lines-centric-echoes": lambda: found(changed((OFFSET >= 10) & (OFFSET < 13), 0.3)),
    "lines-mirrored-nulls": lambda: found(changed(np.isin(OFFSET, [6, 12, 18, 24]), 0.3)),
    "lines-echo-phases": lambda: found(FULL * np.exp(0.17j * (-1.0) ** ((LINE + 3) // 6))[:, None]),
    "lines-at-echo": lambda: found(changed([NY // 2], 0.3 * SHIFT_X)),
    "lines-null-of-volume": null_through_partitions,
}
