"""Puts the server together, runs it, and takes it apart."""

import json
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from importlib import import_module

import zmq
from threadpoolctl import threadpool_limits

from aloha_mri.atomic import write_private
from aloha_mri.errors import ConfigError, StorageError
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.output.marking import RESEARCH_ONLY
from aloha_mri.server.access import OFF, Curve, check_exposure
from aloha_mri.server.logs import log
from aloha_mri.server.metrics import Metrics
from aloha_mri.server.scans import retention
from aloha_mri.server.scans.delivery_workers import DeliveryWorkers
from aloha_mri.server.scans.destinations import Folder, PacsLink, delivering_steps, destination
from aloha_mri.server.scans.registry import Registry
from aloha_mri.server.scans.services import Services
from aloha_mri.server.scans.store import Store
from aloha_mri.server.settings import Settings
from aloha_mri.server.transports.mrd.listener import MrdListener
from aloha_mri.server.transports.publisher import Publisher
from aloha_mri.server.transports.zeromq import ZmqListener
from aloha_mri.server.web.routes import HttpListener
from aloha_mri.server.workers.choice import make_pool
from aloha_mri.server.workers.pool import Pool
from aloha_mri.version import __version__

_TICK_SECONDS = 0.1
_SWEEP_SECONDS = 60


def serve(settings: Settings) -> None:
    """Run until SIGTERM or Ctrl-C, then let running scans finish. A second signal stops at once."""
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: signals.append(received))
    check_exposure(settings)
    library = checked_library(settings)
    store = Store(settings.state_dir)
    with ExitStack() as stack:
        stack.enter_context(store.serving())
        stack.enter_context(threadpool_limits(1))  # the cores belong to the workers
        log.info("aloha-mri %s. %s State folder: %s", __version__, RESEARCH_ONLY, store.path)
        _prepare_destinations(library)
        pool = stack.enter_context(closing(make_pool(settings)))
        services = Services(store, pool, settings.limits, Metrics(), previews=settings.http != OFF)
        _report_on(pool, services.metrics)
        services.metrics.free_bytes.set_function(store.free_bytes)
        registry = Registry(services, library)
        stack.callback(services.deliveries.close)
        stack.callback(registry.suspend)
        listeners = _listen(stack, settings, registry, library)
        pool.start(warm=True)
        registry.recover()
        for listener in listeners:
            listener.start()
        threading.Thread(target=_sweep_forever, args=(store, settings), name="retention", daemon=True).start()

        _tend_until(registry, lambda: bool(signals) or pool.ready)
        if not signals:
            log.info("ready")
        _tend_until(registry, lambda: bool(signals))
        log.info("shutting down")
        registry.draining, deadline = True, time.monotonic() + settings.drain_seconds
        parts: list[Registry | DeliveryWorkers | ZmqListener | MrdListener] = [
            registry,
            services.deliveries,
            *listeners,
        ]
        _tend_until(
            registry, lambda: len(signals) > 1 or time.monotonic() > deadline or not any(p.busy() for p in parts)
        )
    log.info("stopped")


def checked_library(settings: Settings) -> Library:
    """Find a broken chain file now, not with a patient in the scanner."""
    library = Library(settings.chain_dir)
    for name in library.names:
        library.chain(name)
    for alias, name in settings.aliases.items():
        if name not in library.names:
            raise ConfigError(f"the alias '{alias}' names the missing chain '{name}'; choose from {library.names}")
    return library


def _report_on(pool: Pool, metrics: Metrics) -> None:
    metrics.queue_depth.set_function(lambda: pool.queue_depth)
    pool.on_takeover = metrics.takeovers.inc
    for device in ("cuda", "cpu", "none"):
        metrics.workers.labels(device).set_function(partial(pool.count_on, device))


def _prepare_destinations(library: Library) -> None:
    """A folder that cannot be written does not stop the server: its scans wait for it, as for a PACS that is down."""
    for name in library.names:
        for target in map(destination, delivering_steps(library.chain(name).steps)):
            if isinstance(target, Folder) and not target.is_writable():
                log.error("chain '%s' cannot write to %s; correct sink.folder or its permissions", name, target.name)
            else:
                log.info("chain '%s' delivers to %s", name, target.name)
            if target.takes_dicom:  # now, since an import during a scan would slow every thread
                import_module("pynetdicom" if isinstance(target, PacsLink) else "pydicom")


def _listen(
    stack: ExitStack, settings: Settings, registry: Registry, library: Library
) -> list[ZmqListener | MrdListener]:
    """Bind every address first, so that a taken port stops the server before it has touched a scan."""
    services, addresses = registry.services, {}
    listeners: list[ZmqListener | MrdListener] = []
    context = zmq.Context()
    stack.callback(context.destroy, 0)
    curve = stack.enter_context(closing(Curve(context, settings)))
    if settings.http != OFF:
        http = stack.enter_context(closing(HttpListener(settings, registry)))
        addresses["http"] = http.address
    if settings.publish != OFF:
        publisher = stack.enter_context(closing(Publisher(context)))
        addresses["publish"] = curve.bind(publisher.socket, "publish", settings.subscriber_keys or settings.client_keys)
        services.publish = publisher.send
    if settings.zmq != OFF:
        router = stack.enter_context(closing(ZmqListener(context, registry, library)))
        addresses["zmq"] = curve.bind(router.socket, "zmq", settings.client_keys)
        services.on_change = router.wake
        listeners.append(router)
    if settings.mrd != OFF:
        port = stack.enter_context(closing(MrdListener(settings, registry, library)))
        addresses["mrd"] = port.address
        listeners.append(port)
    log.info("listening: %s", ", ".join(f"{name} {address}" for name, address in addresses.items()))
    write_private(services.store.addresses, json.dumps(addresses).encode())
    return listeners


def _tend_until(registry: Registry, over: Callable[[], bool]) -> None:
    while not over():
        if registry.services.pool.failure:
            raise registry.services.pool.failure
        registry.tend()
        time.sleep(_TICK_SECONDS)


def _sweep_forever(store: Store, settings: Settings) -> None:
    while True:
        try:
            retention.sweep(store, settings.retention)
        except (StorageError, OSError) as error:
            log.error("retention failed: %s", error)
        time.sleep(_SWEEP_SECONDS)
