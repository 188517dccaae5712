"""All that is needed to place a buffer's readouts."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import Encoding
from aloha_mri.mrd.layout import CHANCE_ZEROS
from aloha_mri.sorting.centre import ECHO_SHIFT
from aloha_mri.sorting.placement import place_readouts
from aloha_mri.sorting.spool import Lines, Spool
from aloha_mri.sorting.steps import STEPS, find_steps

_VOTERS = 5  # the brightest lines, which outvote a spike in one or two of them
_MIDDLE = 2  # samples on each side


@dataclass(frozen=True)
class Inventory:
    """What is known of some readouts before their samples are placed."""

    heads: Array
    steps: Array  # (readout, kz and ky)
    energy: Array
    peaks: Array  # each readout's strongest sample
    zeros: Array  # how many of its samples are zero in every coil

    @classmethod
    def of(cls, spool: Spool, groups: Sequence[Lines], encoding: Encoding) -> "Inventory":
        summaries = spool.summaries(*groups)
        heads = summaries["head"]
        for counters in heads["idx"][~np.isfinite(summaries["energy"])]:
            raise InputError(
                f"line {counters[STEPS[1]]} of slice {counters['slice']} holds NaN or infinite samples; "
                "repair or remove it"
            )
        on_the_grid = all(not lines.paths or lines.on_the_grid(encoding) is not None for lines in groups)
        firsts = accumulate((len(lines.offsets) for lines in groups), initial=0)
        rows = {
            first + index: row
            for first, lines in zip(firsts, groups, strict=False)
            for index, row in lines.rows.items()
            if on_the_grid
        }
        steps = find_steps(np.stack([heads["idx"][name] for name in STEPS], axis=1), rows, encoding)
        return cls(heads, steps, summaries["energy"], summaries["peak"], summaries["zeros"])

    def __getitem__(self, chosen: Array) -> "Inventory":
        return Inventory(*(each[chosen] for each in (self.heads, self.steps, self.energy, self.peaks, self.zeros)))

    @property
    def has_holes(self) -> bool:
        """Whether zeros within the lines stand for samples that were not measured."""
        signal = self.energy > 0
        return bool(self.zeros[signal].sum() > CHANCE_ZEROS * self.heads["number_of_samples"][signal].sum())

    @property
    def peak_sample(self) -> int:
        """The echo's: that of the brightest line that the others bear out."""
        votes = self.peaks[np.argsort(self.energy)[::-1][:_VOTERS]]
        return int(votes[np.argmax(np.abs(votes - np.median(votes)) <= ECHO_SHIFT)])

    @property
    def coils(self) -> int:
        counts = np.unique(self.heads["active_channels"])
        if len(counts) > 1:
            raise InputError(f"the lines of one image have {counts[0]} and {counts[-1]} coils; send them as two scans")
        return int(counts[0])

    def columns(self, size: int) -> tuple[int, Array]:
        lengths, centres = (self.heads[name].astype(np.int64) for name in ("number_of_samples", "center_sample"))
        return place_readouts(lengths, centres * (not self.misstates_its_echo(size)), self.peak_sample, size)

    def misstates_its_echo(self, size: int) -> bool:
        """Whether readouts that fill a grid of `size` have their echo in the middle, and say that it is elsewhere."""
        brightest, peak = self.heads[self.energy.argmax()], self.peak_sample
        length, centre = int(brightest["number_of_samples"]), int(brightest["center_sample"])
        stated = 0 < size <= length and 0 < centre < length
        return stated and abs(peak - length // 2) <= _MIDDLE and abs(peak - centre) > ECHO_SHIFT
