import numpy as np
import pytest
from scipy import ndimage

from aloha_mri.filters import running_max, running_mean, running_min


@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize("shape", [(0,), (1,), (3,), (4, 20)])
def test_they_give_what_scipy_gives(shape, size):
    values = np.random.default_rng(0).normal(size=shape)
    assert np.array_equal(running_max(values, size), ndimage.maximum_filter1d(values, size))
    assert np.array_equal(running_max(values > 1, size), ndimage.maximum_filter1d(values > 1, size))
    assert np.array_equal(running_min(values, size), ndimage.minimum_filter1d(values, size))
    assert np.allclose(running_mean(values, size), ndimage.uniform_filter1d(values, size))
