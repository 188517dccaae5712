"""A case for each rule of the sampling checks, the solver, its error estimate, and the aloha and image gadgets."""

from dataclasses import replace
from itertools import chain
from unittest import mock

import numpy as np

from aloha_mri.fourier import to_kspace
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.image import MakeImage, judged
from aloha_mri.imaging.completing import complete_buffer
from aloha_mri.mrd.header import parse_header
from aloha_mri.simulate.masks import random_lines, regular_lines
from aloha_mri.simulate.phantom import add_noise, head, phantom_kspace
from aloha_mri.simulate.scan import Simulation
from aloha_mri.solver import Completion, Options, Plan, plan, sampling, solve
from aloha_mri.solver.completion import first_findings, joined
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.encodings.noncartesian import plan_trajectory
from aloha_mri.solver.encodings.trajectory import coverage
from aloha_mri.solver.encodings.trajectory.plane import Plane
from aloha_mri.solver.quality.error import ErrorEstimate
from support import buffers
from support.off_grid import simulated, stored
from support.scans import run, scan
from support.trajectories import GOLDEN, golden_spokes, scanned, spiral, spokes

N = 64
LINE = np.arange(N)[:, None]
KSPACE = phantom_kspace((32, 32), 4)
QUICK = Options(effort="fast", filter_size=(3, 3))


def of_masks(coils, *frames):
    mask = np.stack([np.broadcast_to(frame, (N, N)) for frame in frames])
    return [*chain(*sampling.frame_findings(mask, (N // 2, N // 2), coils, False))]


def of_trajectory(coils, positions):
    return coverage.frame_findings([positions.reshape(-1, 2)], (128, 128), coils)[0]


def of_plan(kspace, mask):
    return plan(kspace, mask, Options()).frame_findings[0]


def of_estimate(kspace, mask):
    work = plan(kspace, mask, Options())
    return work.judged(Completion(kspace, {}, 1.0, frame_findings=((),))).findings


def of_solving(work):
    return work.assemble(map(solve, work.jobs())).findings


def of_buffer(buffer):
    return [*buffer.findings, *chain(*(frame.findings for frame in buffer.frames))]


def of_completing(buffer, options=QUICK, solver=None):
    return [*chain(*map(of_buffer, complete_buffer(buffer, options, solver, in_place=True)))]


def of_images(made, **parameters):
    return run(made.header, made, "fft", {f"image.{name}": value for name, value in parameters.items()}).findings


def trajectory_misfit():
    delayed = scanned(spokes(24, 2 * GOLDEN * np.arange(40)), (24, 24), 2)
    samples, positions = np.roll(delayed.samples, 2, axis=-1).reshape(2, -1), delayed.positions.reshape(-1, 2)
    return of_solving(plan_trajectory(Plane(samples, positions, np.zeros(len(positions), int)), (24, 24), QUICK))


def object_too_large():
    (made, lines), (_, others) = simulated(acceleration=4), simulated(acceleration=4, golden=False)
    misplaced = [stored(line, other.trajectory) for line, other in zip(lines, others, strict=True)]
    return run(made.header, misplaced, parameters={"aloha.effort": "fast"}).findings


def shot_phases_undetermined():
    lines = np.arange(32)
    noise = add_noise(0 * KSPACE, 1.0)
    work = plan(noise, np.ones((1, 1), bool), QUICK, KSPACE[:, 8:24])
    return of_solving(replace(work, encoding=EchoTrain.of(2 * (lines % 2) + lines // 2 % 2)))


def faint_plane():
    doubted = Completion(np.ones(1), {}, 1.0, frame_warnings=(("a doubt",),))
    return joined([doubted, Completion(np.full(1, 10), {}, 1.0, frame_warnings=((),))], [((),)] * 2, 1).findings


def no_error_estimate():
    with mock.patch.object(Plan, "judged", side_effect=ZeroDivisionError):
        return of_completing(buffers.cartesian(), solver=lambda jobs: map(solve, jobs))


def unfillable():
    buffer = buffers.cartesian()
    return of_completing(replace(buffer, data=buffer.data * np.nan))


def no_b_value():
    made = scan((16, 16), 2, frames=2)
    entry = "<gradientDirection><rl>1</rl><ap>0</ap><fh>0</fh></gradientDirection><bvalue>1000</bvalue>"
    table = f"<diffusionDimension>repetition</diffusionDimension><diffusion>{entry}</diffusion>"
    xml = made.header.xml.replace("</sequenceParameters>", f"{table}</sequenceParameters>")
    return run(parse_header(xml), made, "fft").findings


def unmatched_readouts():
    made, lines = simulated(partitions=4)
    return run(made.header, lines[:5] + lines[6:], "fft").findings


def no_noise_map():
    results = MakeImage(output="noise").run(iter([buffers.cartesian()]), ScanContext(scan().header))
    return [notice.finding for notice in results]


def of_echo_train(shot_polarity, **meta):
    buffer = replace(buffers.cartesian(), completed=True, encoding=EchoTrain.of(shot_polarity))
    return of_buffer(judged(buffer.noted(**meta)))


CASES = {
    "empty-frame": lambda: of_masks(4, True, False),
    "frame-lacks-centre": lambda: of_masks(4, True, True, True, LINE < 20),
    "starved-frame": lambda: of_masks(4, True, True, True, abs(LINE - N // 2) < 3),
    "one-coil-folds": lambda: of_masks(1, regular_lines(N, 2, 12)),
    "frames-fold": lambda: of_masks(4, *(at == LINE % 4 for at in range(4))),
    "too-few-coils": lambda: of_masks(2, regular_lines(N, 4, 12)),
    "no-calibration": lambda: of_masks(8, regular_lines(N, 2, 0)),
    "hollow-centre": lambda: of_masks(8, abs(LINE - N // 2) > 2),
    "too-few-samples": lambda: of_masks(1, random_lines(N, 8, 4)),
    "echo-off-centre": lambda: of_plan(np.roll(KSPACE, 12, axis=2), random_lines(32, 2)),
    "mostly-zero": lambda: of_plan(KSPACE * (np.arange(32) % 4 == 0), random_lines(32, 2)),
    "hollow-trajectory": lambda: of_trajectory(8, golden_spokes(128, 200)[:, 134:]),
    "sparse-centre": lambda: of_trajectory(1, spiral(128, 8, 2, 2)),
    "too-few-cells": lambda: of_trajectory(1, golden_spokes(128, 11)),
    "missing-wedge": lambda: of_trajectory(8, spokes(128, np.linspace(0, 2, 100))),
    "empty-partition": lambda: first_findings([((), ()), ((),)], 2)[1],
    "unmatched-readouts": unmatched_readouts,
    "faint-plane": faint_plane,
    "trajectory-misfit": trajectory_misfit,
    "object-too-large": object_too_large,
    "shot-phases-undetermined": shot_phases_undetermined,
    "high-error": lambda: ErrorEstimate(0.1, noise=0.01).findings,
    "blind-coils": lambda: of_estimate(np.stack([to_kspace(head((32, 32)))] * 4), regular_lines(32, 2, 12)),
    "many-folds": lambda: of_estimate(phantom_kspace((N, N), 8), regular_lines(N, 6, 10)),
    "no-error-estimate": no_error_estimate,
    "unfillable": unfillable,
    "unsolvable-trajectory": lambda: of_completing(buffers.radial(), Options(solver="admm")),
    "unsolvable-trajectory-has-gaps": lambda: of_completing(buffers.radial(), Options(solver="admm")),
    "skipped-partitions": lambda: of_completing(buffers.radial(partitions=8, without=(2,))),
    "zero-filled": lambda: of_buffer(judged(buffers.cartesian())),
    "gridded": lambda: of_buffer(judged(buffers.radial())),
    "ghost-uncorrected": lambda: of_echo_train(np.arange(32) % 2),
    "shots-uncorrected": lambda: of_echo_train(np.arange(32) % 4, AlohaEpiCorrection="linear"),
    "black-image": lambda: of_images(Simulation(0 * KSPACE[None, :, None, None], np.ones(32, bool))),
    "no-b-value": no_b_value,
    "no-noise-map": no_noise_map,
    "estimated-noise": lambda: of_images(scan(), output="noise", replicas=4),
}
