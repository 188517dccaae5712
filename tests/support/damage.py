"""A small slice, and ways to damage it."""

import numpy as np

from aloha_mri.corrections.repair import repair
from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.fourier import to_kspace
from aloha_mri.mrd.header import Space
from aloha_mri.mrd.layout import ACQUISITION_HEAD
from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.phantom import add_noise, coil_maps, head

NY, NX, COILS = 64, 64, 6
TEXTURE = 1 + 0.3 * np.random.default_rng(0).standard_normal((NY, NX))
FULL = add_noise(to_kspace(head((NY, NX)) * TEXTURE * coil_maps(COILS, (NY, NX))).astype(np.complex64), 0.003)
LINE = np.arange(NY)
EVERY, HALF, QUARTER = np.ones(NY, bool), regular_lines(NY, 2, 20)[:, 0], regular_lines(NY, 4, 20)[:, 0]
SHIFT_X = np.exp(2j * np.pi * 4 * (np.arange(NX) - NX // 2) / NX)


def changed(lines, factor, kspace=FULL):
    kspace = kspace.copy()
    kspace[..., lines, :] *= factor
    return kspace


def spiked(kspace, *places, height=0.4):
    kspace = kspace.copy()
    for place in places:
        kspace[:, *place] += height * np.abs(kspace).max()
    return kspace


def buffer_of(kspace, lines=EVERY, **more):
    """Of (coil, ky, kx) or (coil, kz, ky, kx)."""
    data = (kspace * lines[:, None]).astype(np.complex64).reshape(len(kspace), 1, -1, *kspace.shape[-2:])
    mask, size = np.broadcast_to(lines[:, None], data.shape[1:]).copy(), data.shape[2:]
    frame = Frame(np.zeros(1, ACQUISITION_HEAD)[0], wanted=True)
    return KSpace(data, mask, tuple(slice(0, each) for each in size), (frame,), size, Space(size, size), **more)


def repaired(kspace, lines=EVERY, fills_gaps=True, **more):
    """The buffer as repair leaves it, for which no solve is needed."""
    return repair(buffer_of(kspace, lines, **more), {}, fills_gaps, in_place=False)[0]
