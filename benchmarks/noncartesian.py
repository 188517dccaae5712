"""Radial and spiral scans: against BART, on held-back spokes, on random trajectories, and on Cartesian masks.

    python benchmarks/noncartesian.py [--data FOLDER] [--sections bart held-back random cartesian]

The folder holds offgrid/NAME.h5 with the true magnitudes as NAME.npy, and Cartesian cases in cases/.
"""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

import numpy as np
from cases import load_cases, print_table
from rivals import bart, limit_threads

from aloha_mri import complete, complete_off_grid
from aloha_mri.fourier import Array, nmse, resize, to_kspace
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Image, ScanFile
from aloha_mri.solver import Options, solve
from aloha_mri.solver.encodings.noncartesian import plan_trajectory
from aloha_mri.solver.encodings.trajectory.centred import images_of
from aloha_mri.solver.encodings.trajectory.density import density_weights
from aloha_mri.solver.encodings.trajectory.nufft import to_samples
from aloha_mri.solver.encodings.trajectory.plane import Plane
from support.trajectories import random_scan

SECTIONS = ("bart", "held-back", "random", "cartesian")
# Each scan's best coil maps and prior, as tuned against its truth.
PIPELINES = {
    "radial-abdomen-1ch": ("none", "-i150 -e -R W:3:0:0.001"),
    "spiral-phantom-8ch": ("ecalib", "-i100 -u0.05 -R T:3:0:0.001"),
    "radial-brain-8ch": ("nlinv", "-i150 -e -R W:3:0:0.001"),
    "spiral-brain-4ch": ("nlinv", "-i150 -e -R W:3:0:0.003"),
    "radial-dce-4ch": ("nlinv", "-i150 -e -R L:3:3:0.0003"),
}


@dataclass(frozen=True)
class Stored:
    samples: Array  # (coil, frame, readout, sample)
    positions: Array  # (frame, readout, sample, 2), in grid steps
    size: int

    @classmethod
    def read(cls, path: Path) -> "Stored":
        with ScanFile(path) as file:
            readouts, size = list(file), file.header.encodings[0].encoded.matrix[-1]
        frames = 1 + max(int(readout.head["idx"]["repetition"]) for readout in readouts)
        samples = np.stack([readout.data for readout in readouts], axis=1)
        positions = np.stack([readout.trajectory for readout in readouts]).astype(float)
        positions *= size if np.abs(positions).max() < 1 else 1
        by_frame = (frames, -1, samples.shape[-1])
        return cls(samples.reshape(len(samples), *by_frame), positions.reshape(*by_frame, 2), size)


def fitted_error(image: Array, truth: Array) -> float:
    return nmse(image * np.vdot(image, truth) / np.vdot(image, image), truth)


def reconstructed(path: Path, chain: str) -> tuple[Array, float]:
    """(frame, y, x), and the seconds from opening the file to the last image."""
    start = time.perf_counter()
    with ScanFile(path) as file:
        results = Library().chain(chain, {}).run(file, ScanContext(file.header))
        images = [result.data.squeeze() for result in results if isinstance(result, Image)]
    return np.array(images, float), time.perf_counter() - start


def by_bart(scan: Stored, maps_by: str, flags: str) -> tuple[Array, float]:
    """BART gets the samples at unit RMS, and the roots of our density weights, whose time is not counted."""
    coils, frames = scan.samples.shape[:2]
    positions, shape = scan.positions.reshape(frames, -1, 2), (scan.size, scan.size)
    samples = scan.samples.reshape(coils, frames, 1, -1) / np.sqrt(np.mean(np.abs(scan.samples) ** 2))
    path = np.stack([positions[..., 1], positions[..., 0], 0 * positions[..., 0]], axis=1)[None]
    roots = np.sqrt([density_weights(own) for own in positions])[None, :, None]
    merged, merged_path = samples.reshape(coils, 1, 1, -1), path.transpose(0, 2, 1, 3).reshape(1, 1, 3, -1)

    start, maps = time.perf_counter(), np.ones((1, 1, *shape))
    if maps_by == "ecalib":
        images = bart(f"nufft -i -d{scan.size}:{scan.size}:1", merged_path, merged)
        maps = bart("ecalib -m1", to_kspace(images))
    elif maps_by == "nlinv":
        maps = resize(bart("nlinv -i11", merged, outputs=2, t=merged_path), shape)
        maps = maps / np.linalg.norm(maps, axis=0)
    image = bart(f"pics -S {flags}", samples, maps, t=path, p=roots)
    return np.abs(image[0]).astype(float), time.perf_counter() - start


def bart_rows(folder: Path) -> Iterator[list[object]]:
    ratios = []
    reconstructed(folder / "spiral-brain-4ch.h5", "aloha")  # a running server has compiled its kernels
    for name, (maps_by, flags) in PIPELINES.items():
        path, truth = folder / f"{name}.h5", np.load(folder / f"{name}.npy").astype(float)
        runs = reconstructed(path, "aloha"), by_bart(Stored.read(path), maps_by, flags), reconstructed(path, "fft")
        (ours, seconds), (theirs, their_seconds), (plain, _) = ((fitted_error(out, truth), s) for out, s in runs)
        ratios.append((ours / theirs, seconds / their_seconds))
        yield [name, plain, ours, theirs, ratios[-1][0], seconds, their_seconds, ratios[-1][1]]
    error, duration = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield ["Geometric mean", None, None, None, error, None, None, duration]


def held_back_rows(path: Path) -> Iterator[list[object]]:
    """Every fifth spoke is predicted from the others. Gridding gets the scale that suits those spokes best."""
    scan = Stored.read(path)
    shape, frames = (scan.size, scan.size), np.arange(len(scan.positions))
    hidden = np.arange(scan.positions.shape[1]) % 5 == 2
    samples, positions = scan.samples[:, :, ~hidden], scan.positions[:, ~hidden]
    flat = samples.reshape(len(samples), -1), positions.reshape(-1, 2), np.repeat(frames, samples[0, 0].size)
    ours, plain = complete_off_grid(*flat[:2], shape, frame=flat[2]), Plane(*flat).gridded(shape)

    wanted = scan.samples[:, :, hidden].reshape(len(samples), len(frames), -1)
    places = scan.positions[:, hidden].reshape(len(frames), -1, 2)
    radius = np.hypot(places[..., 0], places[..., 1])
    for label, weights in (("All samples alike", np.ones_like(radius)), ("By the area that they stand for", radius)):
        truth, errors = wanted * np.sqrt(weights), []
        for kspace in (ours, plain):
            predicted = np.stack([to_samples(images_of(kspace[:, at]), places[at]) for at in frames], 1)
            predicted = predicted * np.sqrt(weights)
            if kspace is plain:
                predicted *= np.vdot(predicted, truth) / np.vdot(predicted, predicted)
            errors.append(float(np.linalg.norm(predicted - truth) / np.linalg.norm(truth)) ** 2)
        yield [label, *errors]


def random_row(count: int) -> list[object]:
    ratios, finite = [], 0
    for seed in range(count):
        _, scan = random_scan(seed)
        with warnings.catch_warnings(record=True) as marks:
            warnings.simplefilter("always")
            kspace, _ = complete_off_grid(scan.samples, scan.positions, scan.shape, return_error=True)
        finite += bool(np.isfinite(kspace).all())
        ratios += [] if marks else [scan.error(kspace) / scan.gridding_error()]
    return [count, finite, count - len(ratios), sum(ratio > 1 for ratio in ratios), np.median(ratios), max(ratios)]


def cartesian_rows(folder: Path) -> Iterator[list[object]]:
    """`complete_off_grid` notices a grid, so the trajectory's data term is also forced on it."""
    for case in load_cases(folder):
        if case.kspace.ndim == 3:
            shape = case.kspace.shape[1:]
            mask = np.broadcast_to(case.mask, shape)
            samples, positions = case.kspace[:, mask], (np.argwhere(mask) - np.array(shape) // 2)[:, ::-1]
            work = plan_trajectory(Plane(samples, positions, np.zeros(len(positions), int)), shape, Options())
            results = complete_off_grid(samples, positions, shape), work.assemble(map(solve, work.jobs())).kspace[:, 0]
            error = case.error(complete(case.measured, case.mask))
            yield [case.name, error, *(case.error(result) / error for result in results)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    arguments = parser.parse_args()
    data, sections = arguments.data, arguments.sections
    limit_threads(1)
    if data and "bart" in sections:
        header = ["Scan", "Gridding's NMSE", "Ours", "BART's", "Ratio", "Seconds", "BART's", "Ratio"]
        print_table(header, bart_rows(data / "offgrid"))
    if data and "held-back" in sections:
        print_table(["Held-back spokes", "NMSE", "Gridding's"], held_back_rows(data / "offgrid/radial-heart-3ch.h5"))
    if "random" in sections:
        header = ["Trajectories", "Finite", "Marked", "Of the others, worse than gridding", "Median ratio", "Worst"]
        print_table(header, [random_row(200)])
    if "cartesian" in sections:
        header = ["Case", "`complete`'s NMSE", "`complete_off_grid` over it", "The trajectory's data term over it"]
        print_table(header, cartesian_rows(data and data / "cases"))


if __name__ == "__main__":
    main()
