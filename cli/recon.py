import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from aloha_mri.cli import options

if TYPE_CHECKING:
    from aloha_mri.mrd import Header, Image, Notice

_PIPE = Path("-")


def recon(
    scan: Annotated[Path, Argument(help=f"{options.SCAN_FILES}; or - for an MRD stream on standard input.")],
    output: options.Output,
    chain: options.ChainName = "aloha",
    assignments: options.Assignments = None,
    noise: options.NoiseFile = None,
    group: options.Group = None,
    device: options.Device = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
    axes: options.Axes = None,
    trajectory: options.Trajectory = None,
) -> None:
    """Reconstruct a scan with no server. `-o -` writes an MRD stream."""
    import itertools
    from contextlib import ExitStack, closing

    from aloha_mri.data.finding import applying
    from aloha_mri.errors import ConfigError
    from aloha_mri.output import check_target
    from aloha_mri.readers import ScanFile, locate, read_noise
    from aloha_mri.server.local import Deliveries, new_id, reconstruct
    from aloha_mri.server.settings import load_settings
    from aloha_mri.wire.stream import read_stream

    if trajectory and scan == _PIPE:
        raise ConfigError("--trajectory is matched against a whole scan; save the stream as a file first")
    options.show_news()
    settings = load_settings(config, device=device, workers=workers, scheduler=scheduler)
    checked = options.local_chain(chain, assignments, settings)
    if output != _PIPE:
        check_target(output, scan, noise, trajectory and locate(trajectory))
        options.check_fits(checked, output)
    with ExitStack() as stack:
        stack.enter_context(applying(checked.skipped_rules))
        data: Iterable[object]
        if scan == _PIPE:
            # Not sys.stdin, whose lock would abort the interpreter's exit while a thread still reads.
            header, data = read_stream(open(0, "rb", closefd=False), settings.limits.message_bytes)  # noqa: SIM115
        else:
            file = stack.enter_context(ScanFile(scan, group, axes, trajectory))
            header = file.header
            if output != _PIPE:
                check_target(output, file.path)  # a BART array has several names
            data = itertools.chain(file.notices, file)  # so that the images list them
        data = itertools.chain(read_noise(noise) if noise else (), data)
        scan_id = new_id()
        deliveries = stack.enter_context(Deliveries(checked, header, scan_id))
        made = stack.enter_context(closing(reconstruct(checked, header, data, settings, scan_id=scan_id)))
        results = deliveries.passing(made)
        if output == _PIPE:
            _write_stream(header, results)
        else:
            options.save(output, options.images_of(results), header, scan_id)


def _write_stream(header: "Header", results: Iterable["Image | Notice"]) -> None:
    """A failure leaves the stream without its close, so that the next stage fails too."""
    from aloha_mri.mrd import Image
    from aloha_mri.wire import mrd

    out = sys.stdout.buffer
    out.write(mrd.encode_text(header.xml, mrd.Id.HEADER))
    for result in results:
        if isinstance(result, Image):
            out.writelines(mrd.encode(result))
            out.flush()
        else:
            options.tell(result)
    out.write(mrd.CLOSE)
    out.flush()
