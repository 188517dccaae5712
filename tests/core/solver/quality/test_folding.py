"""Regular sampling along an axis on which all coils look alike."""

import warnings

import numpy as np
import pytest

from aloha_mri import complete
from aloha_mri.fourier import to_kspace
from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.phantom import add_noise, head
from aloha_mri.solver.lattice import Lattice
from aloha_mri.solver.quality.folding import coil_contrast

X = np.linspace(-1, 1, 48)
ROW = np.array([np.exp(-((X - at) ** 2) + 1j * at * X) for at in np.linspace(-1, 1, 4)])[:, None, :]
BY_A_ROW = add_noise(to_kspace(ROW * head((48, 48))).astype(np.complex64), 0.003)
LINES = regular_lines(48, 2, 12)


@pytest.mark.parametrize("volume", [False, True])
@pytest.mark.parametrize(("mask", "marked"), [(LINES, True), (LINES.T, False)], ids=["across the row", "along it"])
def test_only_the_axis_that_a_row_of_coils_cannot_see_is_marked(mask, marked, volume):
    kspace = BY_A_ROW
    if volume:  # the same plane as (kz, ky), in two places along the readout
        kspace, mask = to_kspace(np.stack([kspace, kspace / 2], axis=-1), (-1,)), mask[..., None]
    with warnings.catch_warnings(record=True) as marks:
        warnings.simplefilter("always")
        complete(kspace * mask, mask, volume=volume, return_error=True)
    assert any("estimated error" in str(mark.message) for mark in marks) == marked


def test_a_sheared_lattice_moves_its_folds_to_where_the_coils_differ():
    across = BY_A_ROW.swapaxes(1, 2)  # these coils differ along y alone
    plain, sheared = (coil_contrast(across, (24, 24), Lattice((0, 0), 1, 2, shear)) for shear in (0, 1))
    assert plain < 0.01 and sheared > 0.3
