"""Samples far from k = 0 that outshine the echo. Left in, each would draw stripes over the image."""

import numpy as np

from aloha_mri.data.finding import unnamed
from aloha_mri.fourier import power_profile
from aloha_mri.sorting.noncartesian.tracing import Traces

_ECHO_RADIUS = 6  # grid steps
_OUTSHINES = 1.5  # tagging has side peaks as bright as the echo
_RINGING = 3  # samples on each side
_MOST_SPIKED = 0.1  # of the readouts. More are an echo that lies elsewhere.
_NO_ECHO = (
    "the brightest samples lie far from k = 0; check that the trajectory is centred, and is that of these readouts"
)


def without_spikes(traces: Traces) -> tuple[Traces, list[int]]:
    """And the readouts that lost samples. If there would be many, the trajectory is doubted instead."""
    profiles = [power_profile(data) for data in traces.data]
    central = [np.hypot(*path.T) <= _ECHO_RADIUS for path in traces.paths]
    echo = max(profile[near].max(initial=0) for profile, near in zip(profiles, central, strict=True))
    spiked = [index for index, profile in enumerate(profiles) if profile.max() > _OUTSHINES * echo]
    if not echo or len(spiked) > max(1, _MOST_SPIKED * len(profiles)):
        return traces._replace(scale=traces.scale.found(*unnamed([_NO_ECHO] * bool(spiked), not spiked))), []
    data, paths = list(traces.data), list(traces.paths)
    for index in spiked:
        distances = np.arange(len(paths[index]))[:, None] - np.flatnonzero(profiles[index] > _OUTSHINES * echo)
        if (kept := (np.abs(distances) > _RINGING).all(axis=1)).any():
            data[index], paths[index] = data[index][:, kept], paths[index][kept]
    return traces._replace(data=data, paths=paths), spiked
