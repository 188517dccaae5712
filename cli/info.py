from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aloha_mri.cli import options


def info(
    scan: Annotated[Path, Argument(help=f"{options.SCAN_FILES}.")],
    chain: options.ChainName = "aloha",
    assignments: options.Assignments = None,
    group: options.Group = None,
    config: options.Config = None,
    axes: options.Axes = None,
    trajectory: options.Trajectory = None,
    explain: Annotated[
        bool, Option("--explain", help="Reconstruct it too, and list each rule that fires, with its figures.")
    ] = False,
) -> None:
    """Say what a file holds, draw its sampling, and say how it would be treated."""
    from aloha_mri.cli.description import contents, treatment
    from aloha_mri.data.finding import applying
    from aloha_mri.readers import ScanFile
    from aloha_mri.server.settings import load_settings

    options.show_news()
    settings = load_settings(config)
    checked = options.local_chain(chain, assignments, settings)
    with applying(checked.skipped_rules), ScanFile(scan, group, axes, trajectory) as file:
        print(*contents(file), "", sep="\n", flush=True)
        for line in treatment(file, checked, settings.limits.buffer_bytes, explain):
            print(line)
