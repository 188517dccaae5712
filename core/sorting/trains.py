"""EPI's echo trains: which shot and which polarity each line of a buffer belongs to."""

import numpy as np

from aloha_mri.data.finding import CHOICE, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd import Flag
from aloha_mri.solver.encodings.echo_train import EchoTrain

EPI_BY_FLAGS = Rule(
    "epi-by-flags",
    CHOICE,
    "the readouts alternate in direction, though the header does not say EPI; taking the scan as EPI",
    share=0.7,  # of the steps from one readout to the next
)
SHOTS = Rule(
    "epi-shots",
    CHOICE,
    "taking EPI's lines as {value} shots: one begins where ky jumps or turns back, or after a pause",
    jump=3,  # usual steps along ky, or in time
    pause=4,  # ticks, beyond that
)


def in_time_order(heads: Array) -> Array:
    return np.lexsort((heads["acquisition_time_stamp"], heads["scan_counter"]))


def are_backward(heads: Array) -> Array:
    return np.asarray((heads["flags"] & np.uint64(Flag.REVERSE.bit)) > 0)


def zigzags(heads: Array) -> Findings:
    backward = are_backward(heads)[in_time_order(heads)]
    return EPI_BY_FLAGS.above(np.mean(backward[1:] != backward[:-1]), EPI_BY_FLAGS.share) if len(heads) > 3 else ()


def find_echo_train(heads: Array, places: tuple[Array, ...], shape: tuple[int, ...]) -> EchoTrain | None:
    """`places` are each readout's (frame, kz, ky) in that `shape`. None if a line was read in both directions."""
    backward, forward, flagged = np.zeros(shape, bool), np.zeros(shape, bool), are_backward(heads)
    backward[*(each[flagged] for each in places)] = forward[*(each[~flagged] for each in places)] = True
    if (backward & forward).any():
        return None
    shot, echo = np.full(shape, -1), np.zeros(shape, int)
    order = in_time_order(heads)
    plane_of = np.ravel_multi_index(places[:2], shape[:2])[order]
    for plane in np.unique(plane_of):
        own = order[plane_of == plane]
        own = own[np.sort(np.unique(places[2][own], return_index=True)[1])]  # averages repeat a train
        lines = places[2][own]
        begins = _beginnings(lines, heads["acquisition_time_stamp"][own].astype(int))
        where = *np.unravel_index(plane, shape[:2]), lines
        shot[where] = np.cumsum(begins) - 1
        echo[where] = np.arange(len(lines)) - np.flatnonzero(begins)[shot[where]]
    return EchoTrain(backward, shot, echo)


def _beginnings(lines: Array, ticks: Array) -> Array:
    """Of readouts in the order of time, those that begin a shot: after a pause, or where ky jumps or turns back."""
    steps, waits = np.diff(lines), np.diff(ticks)
    if not len(steps):
        return np.ones(1, bool)
    begins = np.abs(steps) > SHOTS.jump * np.median(np.abs(steps))
    begins |= waits > SHOTS.jump * np.quantile(waits, 0.25) + SHOTS.pause
    for at in np.flatnonzero(steps[1:] * steps[:-1] < 0):
        begins[at + 1] |= not begins[at]
    return np.concatenate([[True], begins & bool(SHOTS.above(1 + np.count_nonzero(begins), 1))])
