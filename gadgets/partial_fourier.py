"""Fills a one-sided margin of k-space from its mirror image."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from aloha_mri.data.kspace import KSpace
from aloha_mri.fourier import Array, to_image, to_kspace
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext

_STEPS = 8
_AXES = (-3, -2, -1)


class PartialFourier(Gadget):
    """POCS for partial Fourier and asymmetric echoes."""

    takes = (Kind.KSPACE,)

    method: Literal["auto", "pocs", "zero"] = Field(
        "auto", description="auto: POCS, but zero filling when the chain makes phase or complex images."
    )

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        use_pocs = self.method == "pocs" or (self.method == "auto" and not scan.phase_wanted)
        for message in messages:
            if isinstance(message, KSpace) and any(map(_is_one_sided, message.data.shape[2:], message.extent)):
                if use_pocs and not message.has_gaps:
                    data = message.data if scan.in_place else message.data.copy()
                    pocs(data, message.extent)
                    message = replace(message, data=data).noted(AlohaMargin="pocs")
                else:
                    message = message.noted(AlohaMargin="zero")
            yield message


def _sides(size: int, extent: slice) -> list[int]:
    return sorted((size // 2 - extent.start, extent.stop - 1 - size // 2))


def _is_one_sided(size: int, extent: slice) -> bool:
    short, long = _sides(size, extent)
    return short >= 2 and long - short > max(3, long // 16)


def pocs(kspace: Array, extent: tuple[slice, ...]) -> None:
    """In place, alternate between the known samples and the smooth phase that their symmetric part shows."""
    window: Array = np.ones((), np.float32)
    reach: Array = np.ones((), bool)
    for size, box in zip(kspace.shape[-3:], extent, strict=True):
        short, long = _sides(size, box)
        distance = np.abs(np.arange(size) - size // 2)
        taper = np.cos(np.pi / 2 * np.minimum(distance / (short + 1), 1)) if _is_one_sided(size, box) else np.ones(size)
        window = np.multiply.outer(window, taper.astype(np.float32))
        reach = np.multiply.outer(reach, distance <= long)
    reach[extent] = False
    for place in np.ndindex(kspace.shape[:-3]):
        phase = np.exp(1j * np.angle(to_image(kspace[place] * window, _AXES)))
        for _ in range(_STEPS):
            real = (to_image(kspace[place], _AXES) * phase.conj()).real
            np.copyto(kspace[place], to_kspace(real * phase, _AXES), where=reach)
