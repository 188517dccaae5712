"""Leaves each readout only its valid samples, and makes those along kx run forward."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from aloha_mri.corrections.epi.regridding import Regridder, with_direction
from aloha_mri.errors import InputError
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.navigators import Navigator
from aloha_mri.mrd import Acquisition, Flag, Notice
from aloha_mri.mrd.epi import names_epi
from aloha_mri.mrd.layout import changed
from aloha_mri.mrd.trajectory import TURNED, Row, is_row, path_of, placed_samples, row_of


class Readout(Gadget):
    """Removes discarded samples, flips reversed readouts, and regrids those that EPI took on its ramps."""

    takes = (Kind.READOUTS,)

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        spaces = range(len(scan.header.encodings))
        regridders = {space: Regridder(scan.header, space) for space in spaces if names_epi(scan.header, space)}
        for message in messages:
            if isinstance(message, Navigator):
                with suppress(InputError):  # an image can do without it
                    yield Navigator(_as_epi(message.line, regridders) or straighten(message.line))
                continue
            if not isinstance(message, Acquisition):
                yield message
                continue
            if regridders and (even := _as_epi(message, regridders)):
                if (share := regridders[int(message.head["encoding_space_ref"])].share) < 1:
                    yield Notice(
                        f"EPI's samples are so far apart that only the middle {share:.0%} of the image's width is "
                        "resolved, and what lies beyond folds in; oversample the readout"
                    )
                yield even
                continue
            space = int(message.head["encoding_space_ref"])
            if message.has(Flag.NOISE) or not message.trajectory.size:
                yield straighten(message)
            elif scan.header.encoding(space).trajectory in ("", "cartesian") and is_row(message):
                yield straighten(message, row_of(message))
            elif path_of(line := _placed(message)) is not None:
                if line.data.shape[1] < len(message.trajectory[_kept(message)]):
                    yield Notice("the trajectory holds NaN, or is padded with zeros; leaving those samples out")
                yield straighten(line, row_of(line)) if is_row(line) else line
            else:  # with no path, it is the accumulator's to judge
                yield straighten(message)


def _as_epi(line: Acquisition, regridders: dict[int, Regridder]) -> Acquisition | None:
    """None for a readout that is not EPI's. Afterwards the reverse flag tells its polarity."""
    regridder = regridders.get(int(line.head["encoding_space_ref"]))
    if regridder is None or line.has(Flag.NOISE):
        return None
    if even := regridder.apply(line):
        return even
    if (row := row_of(line)) and not (row.step > 0 and line.has(Flag.REVERSE)):
        return with_direction(straighten(_levelled(line), row), row.step < 0)
    return straighten(line)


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
    kept = valid.start + np.flatnonzero(placed_samples(line.trajectory[valid]))
    if len(kept) == line.data.shape[1]:
        return line
    sizes = {"number_of_samples": len(kept), "center_sample": np.count_nonzero(kept < line.head["center_sample"])}
    return Acquisition(
        changed(line.head, discard_pre=0, discard_post=0, **sizes), line.data[:, kept], line.trajectory[kept]
    )


def straighten(line: Acquisition, row: Row | None = None) -> Acquisition:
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
