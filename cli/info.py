from pathlib import Path
from typing import Annotated

from typer import Argument

from aloha_mri.cli import options


def info(
    scan: Annotated[Path, Argument(help=f"{options.SCAN_FILES}.")],
    chain: options.ChainName = "aloha",
    assignments: options.Assignments = None,
    group: options.Group = None,
    config: options.Config = None,
    axes: options.Axes = None,
    trajectory: options.Trajectory = None,
) -> None:
    """Say what a file holds, draw its sampling, and say how it would be treated."""
    from aloha_mri.cli.description import contents, treatment
    from aloha_mri.readers import ScanFile
    from aloha_mri.server.settings import load_settings

    settings = load_settings(config)
    checked = options.local_chain(chain, assignments, settings)
    with ScanFile(scan, group, axes, trajectory) as file:
        for line in (*contents(file), "", *treatment(file, checked, settings.limits.buffer_bytes)):
            print(line)
