"""Deliveries under outages and kills, what a slow PACS costs the client, and how promptly `replay` leaves."""

import argparse
import random
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from harness import Server, chaos, quiet, scans, timed, wait_for

from aloha_mri.server.scans.positions import pending_deliveries
from support.dicom import Archive, interleaved
from support.processes import COMMAND


def serving(folder: Path, pacs: Archive, extends: str) -> Server:
    (folder / "chains").mkdir()
    (folder / "chains/site.toml").write_text(pacs.chain(extends))
    return Server(folder, f"--chain-dir={folder / 'chains'}")


def wait_until_delivered(server: Server, scan_id: str) -> None:
    wait_for(lambda: not pending_deliveries(server.store.find(scan_id), server.record(scan_id)), 300)


def outage(folder: Path, trials: int) -> None:
    """The PACS is down for a whole scan, and comes back long enough after a restart for the longest back-off."""
    with closing(Archive()) as pacs, serving(folder, pacs, "fft") as server:
        sent = quiet(server).stream(*interleaved(), chain="site")
        images = list(sent)
        server.kill()
        server.start()
        time.sleep(17)
        pacs.start()
        seconds = timed(lambda: wait_until_delivered(server, sent.id))
    print(f"{len(set(pacs.uids))} of {len(images)} images in {len(pacs.uids)} stores, {seconds:.1f} s after its return")


def kills(folder: Path, trials: int) -> None:
    scan, moments, counts = scans.scan((32, 24), slices=2, frames=4, acceleration=2), random.Random(0), Counter[str]()
    with closing(chaos.Site(folder, seed=0)) as site, Server(folder, f"--chain-dir={site.chains}") as server:
        expected = list(quiet(server.ready()).stream(scan.header, scan))
        duration = timed(lambda: chaos.disturbed_run(server, scan, "link", 1000))
        for trial in range(trials):
            victim = chaos.VICTIMS[trial % len(chaos.VICTIMS)]
            images, scan_id, _ = chaos.disturbed_run(
                server.ready(), scan, victim, moments.uniform(0, duration), chain="site"
            )
            scans.assert_same_images(images, expected)
            counts[victim] += 1
            time.sleep(moments.uniform(0, 0.3))
            if late := bool(pending_deliveries(server.store.find(scan_id), server.record(scan_id))):
                server.kill()
                server.start()
            counts["server, while it owed images"] += late
            counts["sent again"] += site.check(server, scan_id, images, kills=(victim == "server") + late)
            counts["images"] += len(images)
    print(f"Nothing missing at the PACS or in the folder: {dict(counts)}")


def slow(folder: Path, trials: int) -> None:
    """In turns, each run with the PACS owed nothing at its start."""
    scan, seconds = scans.scan((128, 128), 8, slices=2, frames=6, acceleration=3), {"aloha": [], "site": []}
    with closing(Archive(seconds=1).start()) as pacs, serving(folder, pacs, "aloha") as server:
        list(quiet(server.ready()).stream(scan.header, lines := sorted(scan, key=lambda x: x.counter("repetition"))))
        for _ in range(trials):
            for chain, times in seconds.items():
                start, sent = time.perf_counter(), quiet(server).stream(scan.header, lines, chain=chain)
                list(sent)
                times.append(time.perf_counter() - start)
                wait_until_delivered(server, sent.id)
    without, with_pacs = map(statistics.median, seconds.values())
    print(f"Medians: {with_pacs:.2f} s with a PACS that takes 1 s an image, {without:.2f} s without")
    print(f"Ratio: {with_pacs / without:.3f}")


def large_scan(folder: Path) -> Path:
    return scans.saved(folder / "large.h5", scans.scan((128, 256), 8, slices=14))  # 29 MB


def refusals(folder: Path, trials: int) -> None:
    path, delays = large_scan(folder), []
    with Server(folder) as server:
        command = [
            *COMMAND,
            "replay",
            path,
            "-o",
            folder / "out.h5",
            "--server",
            server.ready().zmq,
            "--chain",
            "t2-map",
        ]
        for _ in range(trials):
            done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
            assert done.returncode == 1 and len(done.stderr.splitlines()) == 1, done.stderr
            delays.append(time.time() - server.newest().created)
            server.store.find(server.closed(server.newest().id).id).remove()
    print(f"{trials} refusals, each with one line; at most {max(delays):.2f} s from the scan's opening to the exit")


def interrupts(folder: Path, trials: int) -> None:
    """Ctrl-C at any moment after Python's own start, which no program can guard."""
    path, moments, delays, endings = large_scan(folder), random.Random(0), [], Counter[str]()
    with Server(folder) as server:
        command = [*COMMAND, "replay", path, "-o", folder / "out.h5", "--server", server.ready().zmq]
        duration = timed(lambda: subprocess.run(command, capture_output=True, check=True))
        for _ in range(trials):
            status, lines, seconds = chaos.interrupted_replay(
                server, path, folder / "out.h5", lambda: time.sleep(moments.uniform(0, duration))
            )
            assert status in (0, 130) and len(lines) == 1, (status, lines)
            endings[
                "finished first" if status == 0 else "with the scan's id" if "fetch" in lines[0] else "before the scan"
            ] += 1
            delays.append(seconds)
    print(f"{dict(endings)}, each with one line; at most {max(delays):.2f} s from Ctrl-C to the exit")


TRIALS = {outage: 1, kills: 30, slow: 5, refusals: 50, interrupts: 50}


def main() -> None:
    by_name = {trial.__name__: trial for trial in TRIALS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=by_name)
    parser.add_argument("--trials", type=int, help="how often to repeat it")
    arguments = parser.parse_args()
    trial = by_name[arguments.trial]
    with tempfile.TemporaryDirectory() as folder:
        trial(Path(folder), arguments.trials or TRIALS[trial])


if __name__ == "__main__":
    main()
