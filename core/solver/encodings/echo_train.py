"""EPI: Cartesian lines that differ by a smooth phase for each shot and polarity."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aloha_mri.data.encoding import Box
from aloha_mri.fourier import Array
from aloha_mri.solver.encodings.cartesian import Cartesian
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import Plan


@dataclass(frozen=True, eq=False)
class EchoTrain(Cartesian):
    """How each (frame, kz, ky) line was read."""

    backward: Array
    shot: Array  # -1 where nothing was measured
    echo: Array  # its place in the shot
    reference_backward: Array | None = None  # (kz, ky), if the reference lines are EPI too
    shot_polarity: Array | None = None  # (ky,): 2 * shot + backward, as far as the solver is to tell them apart
    copies: int = 2  # of the object along y, ghosts included

    @classmethod
    def of(cls, shot_polarity: Array) -> "EchoTrain":
        """With no more than the solver needs."""
        lines = shot_polarity[None, None]
        return cls(lines % 2 == 1, lines // 2, np.zeros_like(lines), shot_polarity=shot_polarity)

    @property
    def shots(self) -> int:
        return int(self.shot.max()) + 1

    def always_solved(self, options: Options) -> bool:
        return self.shot_polarity is not None and options.solver == "irls"  # admm has no data term for the phases

    def plans(self, data: Array, mask: Array, extent: Box, reference: Array | None, options: Options) -> list[Plan]:
        (work,) = super().plans(data, mask, extent, reference, options)
        if self.shot_polarity is None or not self.always_solved(options):
            return [work]
        return [replace(work, encoding=EchoTrain.of(self.shot_polarity[extent[1]]))]

    def leaves_calibration(self, sampled: Array, centre: tuple[int, int]) -> bool:
        return not self.solves_shots  # whose phases are new each time

    @property
    def phase_groups(self) -> int:
        return 0 if self.shot_polarity is None else len(np.unique(self.shot_polarity))

    @property
    def solves_shots(self) -> bool:
        return self.shot_polarity is not None and bool(self.shot_polarity.max() > 1)

    @property
    def batch_key(self) -> Hashable:
        return None if self.shot_polarity is None else self.shot_polarity.tobytes()

    # Plug-ins may treat it as the named tuple that was released.
    @property
    def groups(self) -> Array | None:
        return self.shot_polarity

    def _replace(self, **changes: Any) -> "EchoTrain":
        return replace(self, **{"shot_polarity": changes.pop("groups", self.shot_polarity)} | changes)
