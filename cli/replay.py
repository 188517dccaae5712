import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aloha_mri.cli import options


def replay(
    scan: Annotated[Path, Argument(help=f"{options.SCAN_FILES}.")],
    output: options.Output,
    server: Annotated[
        str, Option(envvar="ALOHA_MRI_SERVER", help="The server's ZeroMQ address.")
    ] = "tcp://127.0.0.1:9001",
    chain: options.ChainName = "aloha",
    assignments: options.Assignments = None,
    realtime: Annotated[bool, Option("--realtime", help="Keep the scan's own pace.")] = False,
    noise: options.NoiseFile = None,
    group: options.Group = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    axes: options.Axes = None,
    trajectory: options.Trajectory = None,
) -> None:
    """Send a recorded scan to a server, and save its images."""
    from aloha_mri.cli.progress import show_progress
    from aloha_mri.client import Client
    from aloha_mri.errors import AlohaError, CancelledError, StorageError
    from aloha_mri.mrd import Image
    from aloha_mri.output import check_target
    from aloha_mri.readers import ScanFile, locate

    with ScanFile(scan, group, axes, trajectory) as file:
        check_target(output, file.path, noise, trajectory and locate(trajectory))
        readouts = len(file)
    client = Client(server, key=key, server_key=server_key, on_notice=options.tell)
    parameters = options.parameters(assignments)
    images: list[Image] = []
    sent = client.replay(
        scan,
        chain=chain,
        parameters=parameters,
        realtime=realtime,
        noise=noise,
        group=group,
        axes=axes,
        trajectory=trajectory,
    )
    access = ["--key", str(key), "--server-key", str(server_key)] if key else ["--token", sent.token]
    fetch = shlex.join(["aloha-mri", "scans", "fetch", sent.id, "--server", server, *access, "-o", str(output)])
    try:
        with sent, show_progress(sent.id, readouts, lambda: (sent.readouts_stored, len(images))):
            for image in sent:
                images.append(image)
        try:
            options.save(output, images, sent.header, sent.id, on_server=True)
        except StorageError as error:
            raise StorageError(f"{error}; the server keeps the images as scan {sent.id}") from None
    except KeyboardInterrupt:
        raise CancelledError(
            f"interrupted; the server keeps scan {sent.id}, and its images so far come with: {fetch}"
        ) from None
    except AlohaError as error:
        if images and sent.id not in str(error):
            raise type(error)(f"{error}; its images so far come with: {fetch}") from None
        raise error if sent.id in str(error) else type(error)(f"{error} (scan {sent.id})") from None
