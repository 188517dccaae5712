"""Leaves each readout only its valid samples, and makes those along kx run forward."""

from dataclasses import dataclass, replace

import numpy as np

from aloha_mri.corrections.epi.regridding import Regridder, with_direction
from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition, Flag, Header
from aloha_mri.mrd.epi import names_epi
from aloha_mri.mrd.layout import changed
from aloha_mri.mrd.trajectory import TURNED, Row, is_row, path_of, placed_samples, row_of

SPARSE_RAMPS = Rule(
    "epi-undersampled-readout",
    WARNING,
    "EPI's samples are so far apart that only the middle {value:.0%} of the image's width is resolved, and what lies "
    "beyond folds in; oversample the readout",
)
PADDED_TRAJECTORY = Rule(
    "padded-trajectory", WARNING, "the trajectory holds NaN, or is padded with zeros; leaving those samples out"
)


@dataclass(frozen=True)
class ReadoutCorrection:
    header: Header
    regridders: dict[int, Regridder]  # by encoding space, for EPI
    of_navigators: bool = False

    @classmethod
    def of(cls, header: Header) -> "ReadoutCorrection":
        spaces = range(len(header.encodings))
        return cls(header, {space: Regridder.of(header, space) for space in spaces if names_epi(header, space)})

    def __call__(self, line: Acquisition) -> Acquisition:
        return self.with_findings(line)[0]

    def changes(self, heads: Array) -> bool:
        """Whether it may change any of these readouts."""
        unusual = (heads[name].any() for name in ("discard_pre", "discard_post", "trajectory_dimensions"))
        return bool(self.regridders or any(unusual) or (heads["flags"] & np.uint64(Flag.REVERSE.bit)).any())

    def with_findings(self, line: Acquisition) -> tuple[Acquisition, Findings]:
        space = int(line.head["encoding_space_ref"])
        if space in self.regridders and not line.has(Flag.NOISE):
            return _as_epi(line, self.regridders[space])
        if not line.trajectory.size or line.has(Flag.NOISE) or self.of_navigators:
            return run_forward(line), ()
        if self.header.encoding(space).trajectory in ("", "cartesian") and is_row(line):
            return run_forward(line, row_of(line)), ()
        if path_of(placed := _placed(line)) is None:  # it is the accumulator's to judge
            return run_forward(line), ()
        found = PADDED_TRAJECTORY.when(placed.data.shape[1] < len(line.trajectory[_kept(line)]))
        return run_forward(placed, row_of(placed)) if is_row(placed) else placed, found


def _as_epi(line: Acquisition, regridder: Regridder) -> tuple[Acquisition, Findings]:
    """Afterwards the reverse flag tells its polarity."""
    if regridded := regridder.apply(line):
        return regridded[0], SPARSE_RAMPS.below(regridded[1], 1)
    if (row := row_of(line)) and not (row.step > 0 and line.has(Flag.REVERSE)):
        return with_direction(run_forward(_levelled(line), row), row.step < 0), ()
    return run_forward(line), ()


def _levelled(line: Acquisition) -> Acquisition:
    """EPI's lines count as rows, though their ends may lie on the blips."""
    if is_row(line):
        return line
    ends, across = line.trajectory[[0, -1], 0], np.median(line.trajectory[:, 1:], axis=0)
    return replace(
        line, trajectory=np.linspace([ends[0], *across], [ends[1], *across], len(line.trajectory), dtype="f4")
    )


def _kept(line: Acquisition) -> slice:
    samples, before, after = line.data.shape[1], int(line.head["discard_pre"]), int(line.head["discard_post"])
    if before + after >= samples:
        raise InputError(f"a readout of {samples} samples discards {before} + {after}; correct the readouts' headers")
    return slice(before, samples - after)


def _placed(line: Acquisition) -> Acquisition:
    """Only the samples that are kept, and whose trajectory says where they lie."""
    valid = _kept(line)
    kept = valid.start + np.flatnonzero(placed_samples(line.trajectory[valid]) | (not PADDED_TRAJECTORY.is_on))
    if len(kept) == line.data.shape[1]:
        return line
    sizes = {"number_of_samples": len(kept), "center_sample": np.count_nonzero(kept < line.head["center_sample"])}
    return Acquisition(
        changed(line.head, discard_pre=0, discard_post=0, **sizes), line.data[:, kept], line.trajectory[kept]
    )


def run_forward(line: Acquisition, row: Row | None = None) -> Acquisition:
    """`row` is the stored trajectory, which outranks the reverse flag and the stated centre.

    A centre of 0 stands for "unknown", before and after. The reverse flag stays, as a record.
    """
    before, after, centre = (int(line.head[name]) for name in ("discard_pre", "discard_post", "center_sample"))
    backward = row.step < 0 if row else line.has(Flag.REVERSE)
    if not (before or after or backward or row):
        return line
    kept, order = _kept(line), slice(None, None, -1 if backward else 1)
    data = line.data[:, kept][:, order]
    samples, centre = data.shape[1], centre - before
    if not 0 < centre < samples:
        centre = 0
    # Scanners label a symmetric echo n / 2 in both directions; any other centre names one sample.
    if backward and centre and 2 * centre != samples:
        centre = samples - 1 - centre
    if row and 0 < row.centre_sample(samples) < samples:
        centre = row.centre_sample(samples)
    head = changed(line.head, discard_pre=0, discard_post=0, number_of_samples=samples, center_sample=centre)
    if row is None:
        head["trajectory_dimensions"] = 0
        return Acquisition(head, data)
    head["flags"] = int(head["flags"]) & ~TURNED | TURNED * backward
    return Acquisition(head, data, line.trajectory[kept][order])
