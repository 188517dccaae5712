"""The status page, health checks and metrics. Nothing here changes a scan."""

import hmac
import ipaddress
import secrets
import threading
from pathlib import Path
from urllib.parse import urlsplit

import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from aloha_mri.atomic import write_private
from aloha_mri.errors import InputError, StorageError
from aloha_mri.server.access import Address
from aloha_mri.server.logs import log
from aloha_mri.server.scans.registry import Registry
from aloha_mri.server.scans.store import ScanFolder
from aloha_mri.server.settings import Settings
from aloha_mri.server.web import download, status

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class HttpListener:
    def __init__(self, settings: Settings, registry: Registry) -> None:
        address = Address.parse(settings.http)
        token = settings.http_token.get_secret_value() if settings.http_token else ""
        if not token and not address.is_loopback:
            token = _stored_token(settings.state_dir / "http-token")
        listener = address.listen("http")
        self.address = f"http://{Address(*listener.getsockname()[:2])}"
        app = make_app(registry, token, settings.http_hosts)
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            limit_concurrency=128,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), name="http", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join(3)


def _stored_token(path: Path) -> str:
    if not path.exists() or not path.read_text().strip():
        write_private(path, secrets.token_urlsafe(24).encode())
    log.info("the status page asks for the token in %s", path)
    return path.read_text().strip()


def is_known_host(header: str, names: tuple[str, ...]) -> bool:
    """A page on another site can reach us only under its own name (DNS rebinding), never under an IP address."""
    try:
        host = urlsplit(f"//{header}").hostname or ""
        return host in ("localhost", *map(str.lower, names)) or ipaddress.ip_address(host) is not None
    except ValueError:
        return False


def make_app(registry: Registry, token: str, hosts: tuple[str, ...]) -> Starlette:
    async def guard(request: Request, forward: RequestResponseEndpoint) -> Response:
        if not is_known_host(request.headers.get("host", ""), hosts):
            return PlainTextResponse("unknown Host; add the name to http_hosts\n", 400)
        response = await forward(request)
        response.headers.update(_HEADERS)
        return response

    def authorise(request: Request) -> None:
        if token and not hmac.compare_digest(
            request.headers.get("authorization", "").encode(), f"Bearer {token}".encode()
        ):
            raise HTTPException(401, "this needs the server's token\n", {"WWW-Authenticate": "Bearer"})

    def folder(request: Request) -> ScanFolder:
        authorise(request)
        if found := registry.services.store.find(request.path_params["scan"]):
            return found
        raise HTTPException(404)

    def ready(request: Request) -> Response:
        reason = status.why_not_ready(registry)
        return PlainTextResponse(f"{reason or 'ready'}\n", 503 if reason else 200)

    def metrics(request: Request) -> Response:
        return Response(generate_latest(registry.services.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    def overview(request: Request) -> Response:
        authorise(request)
        return JSONResponse(status.overview(registry) | {"downloads": download.offered(bool(token))})

    def images(request: Request) -> Response:
        return JSONResponse(status.list_images(folder(request), request.path_params["after"]))

    def plane(request: Request) -> Response:
        number, layer, z = (request.path_params[name] for name in ("number", "layer", "z"))
        pixels = status.read_plane(folder(request), number, layer, z, registry.services)
        if pixels is None:
            raise HTTPException(404)
        return Response(
            pixels.tobytes(), headers={"X-Width": str(pixels.shape[1])}, media_type="application/octet-stream"
        )

    def archive(request: Request) -> Response:
        scan, kind = folder(request), request.path_params["kind"]
        if kind not in download.offered(bool(token)):
            raise HTTPException(404)
        try:
            content = download.archive(scan, kind, registry.services)
        except (InputError, StorageError) as error:
            return PlainTextResponse(f"{error}\n", 409)
        name = f'attachment; filename="{scan.path.name}-{kind}.zip"'
        return StreamingResponse(content, headers={"Content-Disposition": name}, media_type="application/zip")

    return Starlette(
        routes=[
            Route("/healthz", lambda request: PlainTextResponse("ok\n")),
            Route("/readyz", ready),
            Route("/metrics", metrics),
            Route("/api/status", overview),
            Route("/api/scans/{scan}/images-after/{after:int}", images),
            Route("/api/scans/{scan}/images/{number:int}/{layer}/{z:int}", plane),
            Route("/api/scans/{scan}/download/{kind}", archive),
            Mount("/", StaticFiles(directory=Path(__file__).parent / "page", html=True, follow_symlink=True)),
        ],
        middleware=[Middleware(BaseHTTPMiddleware, dispatch=guard)],
        exception_handlers={StorageError: lambda request, error: PlainTextResponse("the scan cannot be read\n", 500)},
    )
