"""This solver beside that of another checkout, in one run: errors and processor seconds, as ours over theirs.

git worktree add ../other REVISION
python benchmarks/revision.py ../other --cases FOLDER [FOLDER ...] [--only routine cases large series lesion]

`routine` puts its own masks on the multi-coil k-space of any folder, such as one of anatomy that no constant has seen.
"""

import argparse
import os
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import protocols
from cases import Case, image_of, load_cases, print_table
from harness import linked, scans

from aloha_mri.fourier import Array, nmse, root_sum_of_squares, to_image, to_kspace
from aloha_mri.mrd.files import write_scan
from aloha_mri.simulate.masks import kt_lines, random_lines, regular_lines
from aloha_mri.simulate.phantom import add_noise, phantom_kspace

SOLVER = """
import pickle, sys, time, warnings
from aloha_mri import complete
warnings.simplefilter("ignore")
while order := pickle.load(sys.stdin.buffer):
    start = time.process_time()
    result = complete(order[0], order[1], **order[2])
    pickle.dump((result, time.process_time() - start), sys.stdout.buffer)
    sys.stdout.flush()
"""


class Checkout:
    """A warm solver in a process of its own, on one core."""

    def __init__(self, top: Path, links: Path) -> None:
        environment = os.environ | linked(top, links) | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        self.python = partial(subprocess.Popen, env=environment)
        self.process = self.python([sys.executable, "-P", "-c", SOLVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        os.sched_setaffinity(self.process.pid, [min(os.sched_getaffinity(0))])
        self.complete(phantom_kspace((48, 48), 12), regular_lines(48, 2, 12))

    def complete(self, kspace: Array, mask: Array, **options: object) -> tuple[Array, float]:
        pickle.dump((kspace * mask, mask, options), self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def recon(self, scan: Path) -> tuple[Array, float]:
        """(repetition, slice, y, x), and the seconds of the command and its workers."""
        before, output = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), scan.with_name("images.h5")
        command = [sys.executable, "-P", "-m", "aloha_mri.cli", "recon", scan, "-o", output]
        assert self.python(command, stderr=subprocess.DEVNULL).wait() == 0
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        images = sorted(scans.read_images(output), key=lambda image: (image.repetition, image.slice))
        return np.reshape(
            [image.data for image in images], (images[-1].repetition + 1, -1, *images[0].data.shape[2:])
        ), seconds


@contextmanager
def checkouts(other: Path) -> Iterator[list[Checkout]]:
    with tempfile.TemporaryDirectory() as folder:
        pair = [
            Checkout(top, Path(folder, name)) for name, top in (("ours", Path(__file__).parents[1]), ("theirs", other))
        ]
        try:
            yield pair
        finally:
            for each in pair:
                each.process.kill()


def compare(title: str, pair: list[Checkout], cases: Iterable[Case], repeats: int = 1) -> None:
    def measure(checkout: Checkout, case: Case) -> Array:
        volume = case.name.startswith("volume")
        runs = [checkout.complete(case.kspace, case.mask, volume=volume) for _ in range(repeats)]
        result, axes = runs[0][0], (1, 2, 3) if volume else (-2, -1)
        error = nmse(*(root_sum_of_squares(to_image(each, axes)) for each in (result, case.kspace)))
        return np.array([error, np.linalg.norm(result - case.kspace) ** 2, min(seconds for _, seconds in runs)])

    def rows() -> Iterator[list[object]]:
        ratios = []
        for case in cases:
            ours, theirs = (measure(checkout, case) for checkout in pair)
            ratios.append(ours / theirs)
            yield [case.name, ours[0], ours[2], *ratios[-1]]
        yield ["Geometric mean", None, None, *map(statistics.geometric_mean, np.transpose(ratios))]
        yield ["Worst", None, None, *np.max(ratios, axis=0)]

    print_table([title, "NMSE", "Seconds", "NMSE over theirs", "Of complex k-space", "Time over theirs"], rows())


def variants(name: str, kspace: Array) -> Iterator[tuple[str, Array]]:
    """The same anatomy made harder."""
    yield f"{name}, noisy", add_noise(kspace, 0.15 * float(np.sqrt(np.mean(np.abs(kspace) ** 2))))
    images = to_image(kspace.swapaxes(1, 2))
    folded = np.zeros((len(images), images.shape[1] * 3 // 8 * 2, images.shape[2]), np.complex64)
    np.add.at(folded, (slice(None), (np.arange(images.shape[1]) - images.shape[1] // 8) % folded.shape[1]), images)
    yield f"{name}, turned and overfilling", to_kspace(folded)


def routine(pair: list[Checkout], cases: list[Case]) -> None:
    slices = {case.name.rsplit("-", 2)[0]: case.kspace for case in cases if len(case.kspace) > 1}
    stills = [(name, kspace) for name, kspace in slices.items() if kspace.ndim == 3]
    others = [(f"{name}, first frame", kspace[:, 0]) for name, kspace in slices.items() if kspace.ndim == 4]
    others += [variant for still in stills for variant in variants(*still)]
    for title, group in (("as they are", stills), ("others", others)):
        for step in (2, 3):
            regular = (Case(name, kspace, regular_lines(kspace.shape[1], step)) for name, kspace in group)
            compare(f"R={step}, 24 central lines: {title}", pair, regular, repeats=3)


def large(pair: list[Checkout]) -> None:
    cuts = [phantom_kspace((96, 80), 16, z=z, noise=0.01, seed=at) for at, z in enumerate(np.linspace(0.1, 0.3, 16))]
    volume = Case("volume, 16 coils, R=2", to_kspace(np.stack(cuts, axis=-1), (-1,)), regular_lines(80, 2)[None])
    cine = Case("cine, 16 coils, 20 frames, R=4", protocols.beating(16, 20, (96, 112)), kt_lines(20, 96, 4))
    compare("Large problems", pair, [cine, volume])


def series(pair: list[Checkout]) -> None:
    patch = np.zeros((96, 96), bool)
    patch[60:66, 28:34] = True
    protocol = protocols.time_series(24, 4, 16, patch=patch)
    with tempfile.TemporaryDirectory() as folder:
        write_scan(Path(folder, "scan.h5"), protocol.header, protocol.readouts())
        (ours, seconds), (theirs, their_seconds) = (checkout.recon(Path(folder, "scan.h5")) for checkout in pair)
    error, their_error = (nmse(images[-1, -1], protocol.last_truth()) for images in (ours, theirs))
    kept = (ours[::2][..., patch].mean() / ours[1::2][..., patch].mean() - 1) / 0.03
    header = ["Through recon", "Seconds", "NMSE over theirs", "Time over theirs", "Share of the patch's 3 %"]
    print_table(header, [[protocol.name, seconds, error / their_error, seconds / their_seconds, float(kept)]])


def lesion(pair: list[Checkout], cases: list[Case]) -> None:
    """Lesions of 2 x 2 pixels, 30 % brighter than their tissue, in the slice with the most samples."""
    kspace = max((case.kspace for case in cases if case.kspace.ndim == 3), key=np.size)
    ny, nx = kspace.shape[1:]
    spots = np.zeros((ny, nx), bool)
    for y, x in ((0.35, 0.4), (0.45, 0.65), (0.6, 0.35), (0.67, 0.55)):
        spots[int(y * ny) : int(y * ny) + 2, int(x * nx) : int(x * nx) + 2] = True
    ill = to_kspace(to_image(kspace) * (1 + 0.3 * spots)).astype(np.complex64)

    def kept(checkout: Checkout, mask: Array) -> float:
        with_it, without = (image_of(checkout.complete(each, mask)[0]) for each in (ill, kspace))
        return float((with_it - without)[spots].mean() / (image_of(ill) - image_of(kspace))[spots].mean())

    masks = {f"R={step}": regular_lines(ny, step) for step in (2, 3, 4)} | {"Random lines, R=4": random_lines(ny, 4)}
    rows = ([name, *(kept(checkout, mask) for checkout in pair)] for name, mask in masks.items())
    print_table(["Contrast kept by a small lesion", "Ours", "Theirs"], rows)


def main() -> None:
    sections = ("routine", "cases", "large", "series", "lesion")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, help="the top of another checkout")
    parser.add_argument("--cases", type=Path, nargs="+", default=[None], help="folders of .npz cases")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    arguments = parser.parse_args()
    cases = [case for folder in arguments.cases for case in load_cases(folder)]
    with checkouts(arguments.other) as pair:
        work = {
            "routine": lambda: routine(pair, cases),
            "cases": lambda: compare("Case", pair, cases),
            "large": lambda: large(pair),
            "series": lambda: series(pair),
            "lesion": lambda: lesion(pair, cases),
        }
        for section in arguments.only:
            work[section]()


if __name__ == "__main__":
    main()
