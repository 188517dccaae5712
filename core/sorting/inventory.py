"""All that is needed to place a buffer's readouts."""

from dataclasses import dataclass, fields

import numpy as np

from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array, power_profile
from aloha_mri.mrd.layout import ACQUISITION_HEAD
from aloha_mri.solver.threads import share_out
from aloha_mri.sorting.bucket import Numbered
from aloha_mri.sorting.centre import CENTRE_FROM_DATA
from aloha_mri.sorting.placement import place_readouts
from aloha_mri.sorting.steps import STEPS

ECHO_MISSTATED = Rule(
    "echo-misstated",
    WARNING,
    "center_sample puts the echo at {stated}, the data at {found}; following the data",
    middle=2,  # samples on each side of the readout's, within which the echo must lie
    voters=5,  # the brightest lines, which outvote a spike in one or two of them
)


@dataclass(frozen=True)
class Inventory:
    """What is known of some readouts before their samples are placed."""

    heads: Array
    steps: Array  # (readout, kz and ky)
    power: Array  # (readout, sample), of all coils. Zeros pad the shorter readouts.
    energy: Array
    peaks: Array  # each readout's strongest sample

    @classmethod
    def of(cls, lines: Numbered) -> "Inventory":
        readouts = lines.readouts
        power = np.zeros((len(readouts), max(1, readouts.heads["number_of_samples"].max())))

        def measure(span: slice) -> bytes:
            part = readouts[span].loaded()
            if isinstance(part.samples, np.ndarray):
                power[span, : part.samples.shape[2]] = power_profile(part.samples)
            else:
                for row, samples in zip(power[span], part.samples, strict=True):
                    row[: samples.shape[1]] = power_profile(samples)
            return part.heads.tobytes()

        heads = bytearray().join(share_out(measure, readouts.spans(), readouts.nbytes))
        energy = power.sum(axis=1)
        for counters in readouts.heads["idx"][~np.isfinite(energy)]:
            raise InputError(
                f"line {counters[STEPS[1]]} of slice {counters['slice']} holds NaN or infinite samples; "
                "repair or remove it"
            )
        return cls(np.frombuffer(heads, ACQUISITION_HEAD), lines.steps, power, energy, power.argmax(axis=1))

    def __getitem__(self, chosen: Array) -> "Inventory":
        """By a mask."""
        return self if chosen.all() else Inventory(*(getattr(self, each.name)[chosen] for each in fields(self)))

    @property
    def zero_share(self) -> float:
        """Of the samples of lines with a signal, those that are zero in every coil."""
        samples = int(self.heads["number_of_samples"][self.energy > 0].sum())
        return 1 - np.count_nonzero(self.power) / samples if samples else 0.0

    @property
    def peak_sample(self) -> int:
        """The echo's: that of the brightest line that the others bear out."""
        votes = self.peaks[np.argsort(self.energy)[::-1][: ECHO_MISSTATED.voters]]
        return int(votes[np.argmax(np.abs(votes - np.median(votes)) <= CENTRE_FROM_DATA.echo_shift)])

    @property
    def coils(self) -> int:
        counts = np.unique(self.heads["active_channels"])
        if len(counts) > 1:
            raise InputError(f"the lines of one image have {counts[0]} and {counts[-1]} coils; send them as two scans")
        return int(counts[0])

    def columns(self, size: int) -> tuple[int, Array]:
        lengths, centres = (self.heads[name].astype(np.int64) for name in ("number_of_samples", "center_sample"))
        return place_readouts(lengths, centres * (not self.misstated_echo(size)), self.peak_sample, size)

    def misstated_echo(self, size: int) -> Findings:
        """If readouts that fill a grid of `size` have their echo in the middle, and say that it is elsewhere."""
        brightest, peak = self.heads[self.energy.argmax()], self.peak_sample
        length, centre = int(brightest["number_of_samples"]), int(brightest["center_sample"])
        if not (0 < size <= length and 0 < centre < length and abs(peak - length // 2) <= ECHO_MISSTATED.middle):
            return ()
        return ECHO_MISSTATED.above(abs(peak - centre), CENTRE_FROM_DATA.echo_shift, stated=centre, found=peak)
