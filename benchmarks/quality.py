"""Repair, the estimated error and the noise map, through the default chain.

    python benchmarks/quality.py --data FOLDER [--only repair clean motion estimate cost noise]

FOLDER holds cases/, and may hold cine/, scans/, epi/, twix/ and faults/. Slices with several coils are the subjects.
"""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from cases import image_of, load_cases, print_table
from harness import scans
from rivals import limit_threads
from scipy.stats import spearmanr

from aloha_mri import AlohaError, complete
from aloha_mri.data.kspace import KSpace
from aloha_mri.fourier import Array, nmse, to_image, to_kspace
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.gadgets.repair import Repair
from aloha_mri.mrd import ScanFile
from aloha_mri.simulate.masks import random_lines, regular_lines
from aloha_mri.simulate.phantom import add_noise
from aloha_mri.simulate.scan import Simulation
from aloha_mri.solver import Plan

Subjects = dict[str, Array]
Rows = Iterator[list[object]]
OFF = {"repair.enabled": False}


def simulated(kspace: Array, mask: Array) -> Simulation:
    """(coil, [frame,] ky, kx), and a mask of whole lines."""
    lines = np.broadcast_to(mask, kspace.shape[1:])[..., 0]
    return Simulation(kspace.reshape(1, len(kspace), -1, 1, *kspace.shape[-2:]), lines.reshape(-1, 1, kspace.shape[-2]))


def recon(kspace: Array, mask: Array, parameters: dict[str, object] | None = None) -> scans.Run:
    scan = simulated(kspace, mask)
    return scans.run(scan.header, scan, parameters=parameters)


def rms(kspace: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(kspace) ** 2)))


def faults(kspace: Array, mask: Array, random: np.random.Generator) -> Iterator[tuple[str, Array, Array]]:
    """Each damaged k-space, and the mask without its damage. Lines are 3 to 24 from the centre, where they do harm."""
    ny, nx = kspace.shape[1:]
    ky, kx = np.arange(ny)[:, None] - ny // 2, np.arange(nx) - nx // 2
    sides = [np.flatnonzero(mask & (side * ky >= 3) & (side * ky <= 24)) for side in (-1, 1)]
    spikes = np.zeros((ny, nx), bool)
    spikes[random.choice(np.flatnonzero(mask), 3, replace=False), random.integers(nx, size=3)] = True
    yield "Three spikes of 0.4 times the peak", kspace + 0.4 * np.abs(kspace).max() * spikes, mask & ~spikes
    changes = {
        "shifted 4 pixels in x": np.exp(2j * np.pi * 4 * kx / nx),
        "shifted 4 pixels in y": np.exp(2j * np.pi * 4 * ky / ny),
        "at 0.3 of their signal": 0.3,
    }
    for (name, change), in_a_row in itertools.product(changes.items(), (False, True)):
        side = sides[random.integers(2)]
        lines = side[random.integers(len(side) - 4) :][:5] if in_a_row else random.choice(np.hstack(sides), 5, False)
        hit = np.isin(ky + ny // 2, lines)
        yield f"Five lines {'in a row ' * in_a_row}{name}", np.where(hit, kspace * change, kspace), mask & ~hit


def repair(subjects: Subjects) -> None:
    found: dict[str, list[tuple[float, float, bool]]] = {}
    random = np.random.default_rng(15)
    for kspace in subjects.values():
        mask, truth = regular_lines(kspace.shape[1], 2), image_of(kspace)
        for name, damaged, sound in faults(kspace, mask, random):
            best, result = nmse(image_of(complete(kspace * sound, sound)), truth), recon(damaged, mask)
            errors = (nmse(each.pixels, truth) / best for each in (result, recon(damaged, mask, OFF)))
            found.setdefault(name, []).append((*errors, bool(result.warnings)))

    def rows() -> Rows:
        for name, results in found.items():
            repaired, left, warned = zip(*results, strict=True)
            yield [name, max(repaired), f"{min(left):.3g} to {max(left):.4g}", f"{sum(warned)} of {len(warned)}"]

    print_table(["At R=2", "Worst NMSE over that with the damage masked out", "With repair off", "Warned"], rows())


def sequences(kspace: Array) -> Iterator[Array]:
    """Echo trains, inversions and a bolus, in several orders, with one time constant and with one for each tissue."""
    coils, magnitude, line = to_image(kspace), image_of(kspace), np.arange(kspace.shape[1])
    tissue = np.digitize(magnitude, np.quantile(magnitude[magnitude > 0.1 * magnitude.max()], [0.3, 0.7]))
    tissues = [(to_kspace(coils * (tissue == at)), constant) for at, constant in enumerate((2.5, 1, 0.6))]
    outward = np.argsort(np.argsort(np.abs(line - len(line) // 2 + 0.25)))
    times = [order * echoes // len(line) / echoes for order in (line, outward) for echoes in (8, len(line))]
    signals: list[Callable[[Array, float], Array]] = [
        lambda time, constant: np.exp(-2.5 * time / constant),
        lambda time, constant: 1 - 2 * np.exp(-(0.1 + 2 * time) / constant),
        lambda time, constant: 1 + 2 * constant * np.exp(-(((time - 0.5) / 0.15) ** 2)),
    ]
    for when, signal, parts in itertools.product([*times, line % 16 / 16], signals, ([(kspace, 1)], tissues)):
        weighted = sum(part * signal(when, constant)[:, None] for part, constant in parts)
        yield add_noise(weighted.astype(np.complex64), 0.02 * rms(kspace))


def clean(subjects: Subjects, folder: Path) -> None:
    """The chain as far as repair, which is all that could differ."""
    gadgets = Library().chain("aloha").gadgets

    def warnings_in(buffer: KSpace) -> list[tuple[str, ...]]:
        return [each.warnings for each in (buffer, *buffer.frames)]

    def is_touched(scan: ScanFile | Simulation) -> tuple[bool, bool]:
        context, stream = ScanContext(scan.header, fills_gaps=True), iter(scan)
        for gadget in itertools.takewhile(lambda gadget: not isinstance(gadget, Repair), gadgets):
            stream = gadget.run(stream, context)
        before = [message for message in stream if isinstance(message, KSpace)]
        after = Repair().run(iter(before), context)
        pairs = list(zip(before, (message for message in after if isinstance(message, KSpace)), strict=True))
        changed = any(old.data is not new.data for old, new in pairs)
        return changed, any(warnings_in(old) != warnings_in(new) for old, new in pairs)

    def files() -> Iterator[ScanFile]:
        for pattern in ("scans/*.h5", "epi/*.h5", "twix/*.dat", "faults/*.mrd"):
            for path in sorted(folder.glob(pattern)):
                try:
                    if not path.stem.startswith("moved_head"):
                        with ScanFile(path) as file:
                            yield file
                except AlohaError as error:
                    print(f"{path.name} is left out: {error}")

    cases = [case for name in ("cases", "cine") if (folder / name).is_dir() for case in load_cases(folder / name)]
    in_lines = [case for case in cases if (case.mask == case.mask[..., :1]).all()]
    groups = {
        "Files": files(),
        "Cases, in full and under their masks of lines": [
            *(simulated(case.kspace, np.True_) for case in cases),
            *(simulated(case.kspace, case.mask) for case in in_lines),
        ],
        "Echo trains, inversions and a bolus, at R=1 and 2": (
            simulated(each, regular_lines(each.shape[1], step))
            for kspace in subjects.values()
            for each in sequences(kspace)
            for step in (1, 2)
        ),
    }
    verdicts = ((name, np.array(list(map(is_touched, group)))) for name, group in groups.items())
    rows = ([name, len(found), *found.sum(axis=0)] for name, found in verdicts if len(found))
    print_table(["Clean data", "Scans", "Changed", "Warned of"], rows)


def motion(folder: Path) -> None:
    def rows() -> Rows:
        for path in sorted(folder.glob("faults/moved_head*.mrd")):
            with ScanFile(path) as file:
                result = scans.run(file.header, file)
            yield [path.stem, "no" if result.images[0].reliable else "yes", result.warnings]

    print_table(["Real motion", "Marked", "Warning"], rows())


def estimate(subjects: Subjects) -> None:
    """Regular and random masks take turns with and without noise, to halve the time."""
    pairs = []
    for turn, clean_kspace in enumerate(subjects.values()):
        ny = clean_kspace.shape[1]
        for step, is_regular in itertools.product(range(2, 8), (False, True)):
            mask = regular_lines(ny, step, 20) if is_regular else random_lines(ny, step, centre=10, seed=10 + step)
            kspace = add_noise(clean_kspace, 0.1 * rms(clean_kspace) * ((turn + step + is_regular) % 2), seed=1)
            result = recon(kspace, mask, {"image.output": "kspace"})
            truth = np.sum(np.abs(result.pixels - kspace) ** 2) / np.sum(np.abs(kspace) ** 2)
            pairs.append((result.images[0].error_estimate, truth))
    estimates, truths = np.transpose(pairs)
    ratios = estimates / truths
    near, span = np.mean(np.abs(np.log(ratios)) <= np.log(2.5)), f"{ratios.min():.2f} to {ratios.max():.2f}"
    header = ["Masks from R=2 to 7", "Within 2.5 times of the truth", "Estimate over truth", "Rank correlation"]
    print_table(header, [[len(pairs), f"{near:.0%}", span, float(spearmanr(estimates, truths).statistic)]])


def cost(subjects: Subjects) -> None:
    def seconds(kspace: Array, step: int, plain: bool) -> float:
        scan = simulated(kspace, regular_lines(kspace.shape[1], step))
        header, lines = scan.header, list(scan)
        with mock.patch.object(Plan, "judged", (lambda _, completion: completion) if plain else Plan.judged):
            start = time.process_time()
            scans.run(header, lines, parameters=OFF if plain else None)
            return time.process_time() - start

    def rows() -> Rows:
        for name, kspace in subjects.items():
            runs = [[seconds(kspace, step, plain) for step in (2, 1) for plain in (False, True)] for _ in range(7)]
            half, plain_half, full, plain_full = np.min(runs, axis=0).tolist()
            yield [name, half / plain_half, 1e3 * (full - plain_full), 1e3 * (plain_half - plain_full)]

    header = ["Processor time", "R=2: with both over without", "Checking a full slice, ms", "A solve at R=2, ms"]
    print_table(header, rows())


def noise(subjects: Subjects) -> None:
    """On the smallest subject, with a noise scan. Its own noise is the same in every repeat, as anatomy is."""
    name, kspace = min(subjects.items(), key=lambda subject: subject[1].size)
    sigma, inside = 0.1 * rms(kspace), image_of(kspace) > 0.15 * image_of(kspace).max()

    def pixels(step: int, seed: int, output: str) -> Array:
        scan = simulated(add_noise(kspace, sigma, seed), regular_lines(kspace.shape[1], step))
        lines = scans.noise_lines(next(iter(scan)), sigma * np.eye(len(kspace)), 32)
        return scans.run(scan.header, [*lines, *scan], parameters={"image.output": output}).pixels[inside]

    def rows() -> Rows:
        for step in (2, 3):
            repeats = np.std([pixels(step, seed, "magnitude") for seed in range(200)], axis=0, ddof=1)
            ratios = pixels(step, 200, "noise") / repeats
            within = f"{np.mean(np.abs(ratios - 1) <= 0.15):.0%}"
            yield [f"{name}, R={step}", float(ratios.mean()), statistics.median(np.abs(ratios - 1).tolist()), within]

    print_table(["Noise map over 200 repeats' deviation", "Mean", "A pixel's median error", "Within 15 %"], rows())


def main() -> None:
    sections = ("repair", "clean", "motion", "estimate", "cost", "noise")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    limit_threads(1)
    slices = (case for case in load_cases(arguments.data / "cases") if case.kspace.ndim == 3 and len(case.kspace) > 1)
    subjects = {case.name.rsplit("-", 2)[0]: case.kspace for case in slices}
    work = {
        "repair": lambda: repair(subjects),
        "clean": lambda: clean(subjects, arguments.data),
        "motion": lambda: motion(arguments.data),
        "estimate": lambda: estimate(subjects),
        "cost": lambda: cost(subjects),
        "noise": lambda: noise(subjects),
    }
    for section in arguments.only:
        work[section]()


if __name__ == "__main__":
    main()
