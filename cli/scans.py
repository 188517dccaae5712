"""The scans in a state folder. These commands read its files, so they also work while the server is down."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from aloha_mri.cli import options
from aloha_mri.errors import AlohaError, ConfigError, InputError, StorageError, error_from_code

if TYPE_CHECKING:
    from aloha_mri.gadgets.engine.chain import Chain
    from aloha_mri.server.scans.store import ScanFolder, ScanRecord
    from aloha_mri.server.settings import Settings

app = typer.Typer()

ScanId = Annotated[str, Argument(help="The scan's id, or its first digits.")]
Server = Annotated[str | None, Option(help="Ask this server, as the scan's owner, rather than read a state folder.")]
Token = Annotated[str, Option(envvar="ALOHA_MRI_TOKEN", help="With --server and no --key: the scan's token.")]


def _settings(context: typer.Context, config: Path | None, **flags: object) -> "Settings":
    """--state-dir and --config may stand before or after the subcommand."""
    from aloha_mri.server.settings import load_settings

    outer = context.parent.params if context.parent else {}
    config = config or outer.get("config")
    flags["state_dir"] = flags["state_dir"] or outer.get("state_dir")
    return load_settings(Path(config) if config else None, **flags)


def _folder(context: typer.Context, scan: str, state_dir: Path | None, config: Path | None) -> "ScanFolder":
    from aloha_mri.server.scans.store import Store

    return Store(_settings(context, config, state_dir=state_dir).state_dir).find_by_start(scan)


@app.callback(invoke_without_command=True)
def _scans(context: typer.Context, state_dir: options.StateDir = None, config: options.Config = None) -> None:
    """List, fetch, export, rerun, resend, cancel or remove a server's scans."""
    if context.invoked_subcommand is None:
        list_scans(context, state_dir, config)


@app.command("list")
def list_scans(context: typer.Context, state_dir: options.StateDir = None, config: options.Config = None) -> None:
    """List the scans, oldest first, with their warnings and what they owe."""
    from aloha_mri.cli.listing import listing
    from aloha_mri.server.scans.store import Store

    for line in listing(Store(_settings(context, config, state_dir=state_dir).state_dir)):
        print(line)


@app.command()
def fetch(
    context: typer.Context,
    scan: ScanId,
    output: options.Output,
    state_dir: options.StateDir = None,
    config: options.Config = None,
    server: Server = None,
    token: Token = "",
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Save a scan's images."""
    from aloha_mri.client import Client
    from aloha_mri.mrd import Image
    from aloha_mri.output import check_target

    check_target(output)
    if server:
        remote = Client(server, key=key, server_key=server_key, on_notice=options.tell).fetch(scan, token)
        images: list[Image] = []
        try:
            images.extend(remote)
        except AlohaError as error:
            options.save(output, images, remote.header, remote.id)
            raise type(error)(f"the scan is incomplete: {error}") from None
        options.save(output, images, remote.header, remote.id)
        return
    folder = _folder(context, scan, state_dir, config)
    record = folder.read_record()
    if record.outcome is None:
        raise InputError(f"scan {record.id} is still {record.state}; wait for the server, or use `scans rerun`")
    options.save(output, options.images_of(folder.results()), folder.header(), record.id)
    if record.outcome != "done":
        raise error_from_code(record.code, f"the scan is incomplete: {record.cause}")
    folder.mark("delivered")


@app.command()
def export(
    context: typer.Context,
    scan: ScanId,
    output: Annotated[Path, Option("-o", "--output", help="The ISMRMRD file to write.")],
    state_dir: options.StateDir = None,
    config: options.Config = None,
) -> None:
    """Save a scan's raw data as ISMRMRD."""
    from collections.abc import Iterator

    from aloha_mri.mrd import Acquisition, Waveform
    from aloha_mri.mrd.files import write_scan
    from aloha_mri.mrd.messages import Interrupted

    folder = _folder(context, scan, state_dir, config)
    damage: list[AlohaError] = []

    def data() -> Iterator[Acquisition | Waveform]:
        try:
            for item in folder.data():
                if isinstance(item, Acquisition | Waveform):
                    yield item
                elif isinstance(item, Interrupted):
                    options.say("warning: the scan has no end, so it may lack data")
        except StorageError as error:
            damage.append(error)

    write_scan(output, folder.header(), data())
    if damage:
        raise StorageError(f"{output} is incomplete: {damage[0]}")
    options.say(f"wrote {output}")


@app.command()
def rerun(
    context: typer.Context,
    scan: ScanId,
    output: options.Output,
    chain: Annotated[
        str | None, Option("--chain", envvar="ALOHA_MRI_CHAIN", help="The chain to run. [default: the scan's own]")
    ] = None,
    assignments: options.Assignments = None,
    device: options.Device = None,
    workers: options.Workers = None,
    state_dir: options.StateDir = None,
    config: options.Config = None,
) -> None:
    """Reconstruct a scan's raw data again, here, as new series of its study."""
    from contextlib import closing

    from aloha_mri.corrections.noise_store import NoiseStore
    from aloha_mri.output import check_target
    from aloha_mri.output.identity import rerun_id
    from aloha_mri.server.local import Deliveries, reconstruct
    from aloha_mri.server.scans.store import Store

    settings = _settings(context, config, state_dir=state_dir, device=device, workers=workers)
    store = Store(settings.state_dir)
    folder = store.find_by_start(scan)
    record = folder.read_record()
    if chain or not record.steps:
        checked = options.local_chain(chain or "aloha", assignments, settings)
    else:
        checked = _own_chain(record, assignments)
    check_target(output)
    options.check_fits(checked, output)
    header, noise, scan_id = folder.header(), NoiseStore(store.noise, record.owner), rerun_id(record.id)
    with (
        Deliveries(checked, header, scan_id) as deliveries,
        closing(reconstruct(checked, header, folder.data(), settings, noise, scan_id)) as results,
    ):
        options.save(output, options.images_of(deliveries.passing(results)), header, scan_id)


def _own_chain(record: "ScanRecord", assignments: list[str] | None) -> "Chain":
    """As it ran, with its client's parameters, even if its file has changed since."""
    from aloha_mri.gadgets.engine.chain import Chain

    steps = [(name, dict(given)) for name, given in record.steps]
    for key, value in options.parameters(assignments).items():
        gadget, _, parameter = key.partition(".")
        if gadget not in dict(steps):
            raise ConfigError(f"chain '{record.chain}' has no gadget '{gadget}'; it has {', '.join(dict(steps))}")
        for name, given in steps:
            if name == gadget:
                given[parameter] = value
    return Chain.build(record.chain, steps)


@app.command()
def resend(
    context: typer.Context, scan: ScanId, state_dir: options.StateDir = None, config: options.Config = None
) -> None:
    """Send a scan's PACS and folder what they are owed, or all of it again if they are owed nothing."""
    from aloha_mri.gadgets.engine.library import Library
    from aloha_mri.server.scans.destinations import destination
    from aloha_mri.server.scans.resend import present_destinations, request, resend_now
    from aloha_mri.server.scans.store import Store

    settings = _settings(context, config, state_dir=state_dir)
    store = Store(settings.state_dir)
    folder = store.find_by_start(scan)
    record = folder.read_record()
    if not (steps := present_destinations(record, Library(settings.chain_dir))):
        raise InputError(f"the chain of scan {record.id} names no PACS and no folder; `scans fetch` saves its images")
    if store.is_served():
        request(store, record.id)
        options.say(f"asked the server to send scan {record.id}; `aloha-mri scans` shows what is still owed")
    else:
        resend_now(folder, record, steps)
        options.say(f"sent scan {record.id} to {' and '.join(destination(step).name for step in steps)}")


@app.command()
def cancel(
    context: typer.Context,
    scan: ScanId,
    state_dir: options.StateDir = None,
    config: options.Config = None,
    server: Server = None,
    token: Token = "",
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Stop a scan. Its raw data stay."""
    from aloha_mri.client import Client

    if server:
        Client(server, key=key, server_key=server_key).cancel(scan, token)
    else:
        folder = _folder(context, scan, state_dir, config)
        if (record := folder.read_record()).closed:
            raise InputError(f"scan {record.id} has already ended ({record.state}); there is nothing to cancel")
        folder.mark("cancel")
    options.say("asked the server to cancel the scan")


@app.command()
def remove(
    context: typer.Context, scan: ScanId, state_dir: options.StateDir = None, config: options.Config = None
) -> None:
    """Delete a scan that has ended, raw data and all."""
    from aloha_mri.server.scans.positions import pending_deliveries
    from aloha_mri.server.scans.store import Store

    store = Store(_settings(context, config, state_dir=state_dir).state_dir)
    folder = store.find_by_start(scan)
    record = folder.read_record()
    abandoned = folder.is_marked("cancel") and not store.is_served()  # no server is there to close it
    if not (record.closed or abandoned):
        raise InputError(f"scan {record.id} is still open; cancel it first")
    owed = pending_deliveries(folder, record)
    folder.remove()
    for pending in owed:
        options.say(f"warning: {pending.destination} never got {pending.images} of its images")
    options.say(f"removed scan {record.id}")
