"""The read-only HTTP server: the page, the API, the metrics and the health check."""

import json
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple
from urllib.parse import quote, urlsplit

import orjson
from prometheus_client.exposition import choose_encoder

from eldm.common.errors import EldmError, InputError, quoted
from eldm.common.rpc import is_local
from eldm.inference.figures import FIGURES
from eldm.inference.link_table import LinkTable
from eldm.outputs.questions import QUESTIONS, answer
from eldm.outputs.server.connections import LimitedHandler, LimitedServer
from eldm.outputs.server.layout import positions
from eldm.outputs.server.link_metrics import as_link_metrics, link_metrics
from eldm.outputs.server.metrics import make_registry
from eldm.outputs.server.responses import CachedResponse, accepts_gzip
from eldm.outputs.store import SnapshotStore

_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"
_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_PAGE = {
    f"/{file.name}".removesuffix("index.html"): (file, f"{kind}; charset=utf-8")
    for file in (files("eldm.outputs") / "page").iterdir()
    if (kind := _KINDS.get(file.name.rpartition(".")[2]))
}
_API = ("/api/v1/links", "/api/v1/switches", "/api/v1/changes", *QUESTIONS)
_HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class _Reply(NamedTuple):
    status: HTTPStatus
    content_type: str
    size: int
    parts: Iterable[bytes]
    headers: Mapping[str, str]


def _reply(status: HTTPStatus, content_type: str, body: bytes, **headers: str) -> _Reply:
    return _Reply(status, content_type, len(body), [body], headers)


class _Server(LimitedServer):
    def __init__(
        self,
        host: str,
        port: int,
        store: SnapshotStore,
        public_url: str | None,
        gauges: Collection[str],
    ) -> None:
        self.store, self.registry = store, make_registry(store)
        self.cached = {
            "/api/v1/links": CachedResponse(store, lambda: _links(store)),
            "/api/v1/switches": CachedResponse(store, lambda: _switches(store)),
            "/metrics": CachedResponse(store, lambda: link_metrics(store, gauges)),
        }
        self.private = is_local(f"{host}:{port}")
        self.public_host, self.prefix = _public(public_url) if public_url else ("localhost", "")
        super().__init__(host, port, _Handler)


class _Handler(LimitedHandler):
    server: _Server

    def do_GET(self) -> None:
        self._send(self._route())

    def _refuse(self) -> None:
        self._send(_reply(HTTPStatus.METHOD_NOT_ALLOWED, _TEXT, b"this server is read-only\n"))

    do_HEAD = do_GET
    do_POST = do_PUT = do_PATCH = do_DELETE = _refuse

    def _send(self, reply: _Reply) -> None:
        self.send_response(reply.status)
        own = {"Content-Type": reply.content_type, "Content-Length": str(reply.size)}
        for name, value in {**_HEADERS, **own, **reply.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.writelines(filter(None, reply.parts))

    def _route(self) -> _Reply:
        store = self.server.store
        try:
            url, host = urlsplit(self.path), urlsplit(f"//{self.headers['Host'] or 'localhost'}")
        except ValueError:
            return _reply(HTTPStatus.BAD_REQUEST, _TEXT, b"the URL is malformed\n")
        # Without this check, a web site could read the API through a browser by DNS rebinding.
        expected = is_local(f"{host.hostname}:0") or host.hostname == self.server.public_host
        if self.server.private and not expected:
            advice = b"ask for localhost or a loopback address, or start ELDM with --public-url\n"
            return _reply(HTTPStatus.FORBIDDEN, _TEXT, advice)
        if prefix := self.server.prefix:  # A proxy may strip the prefix, or pass it on.
            if url.path == prefix:  # the page's own links are relative to the slash
                return _reply(HTTPStatus.FOUND, _TEXT, f"{prefix}/".encode(), Location=f"{prefix}/")
            if url.path.startswith(f"{prefix}/") and url.path not in _API:
                url = url._replace(path=url.path.removeprefix(prefix))
        if url.path in _PAGE:
            file, kind = _PAGE[url.path]
            return _reply(HTTPStatus.OK, kind, file.read_bytes())
        if url.path == "/figures.js":
            table = json.dumps([figure._asdict() for figure in FIGURES])
            return _reply(
                HTTPStatus.OK, "text/javascript", f"export const FIGURES = {table};".encode()
            )
        if cached := self.server.cached.get(url.path):
            body, kind, end = cached.body(), _JSON, b""
            if url.path == "/metrics":
                encode, kind = choose_encoder(self.headers["Accept"])
                end = encode(self.server.registry)
            is_gzip = accepts_gzip(self.headers["Accept-Encoding"])
            headers = {"Content-Encoding": "gzip"} if is_gzip else {}
            return _Reply(HTTPStatus.OK, kind, *body.read(end, compressed=is_gzip), headers)
        if url.path == "/api/v1/changes":
            return _json(HTTPStatus.OK, {"changes": store.changes.latest()})
        if url.path in QUESTIONS:
            return _json(*answer(store, url.path, url.query))
        if url.path == "/healthz":
            if store.snapshot.stale:
                return _reply(HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"no recent reply\n")
            return _reply(HTTPStatus.OK, _TEXT, b"ok\n")
        return _reply(HTTPStatus.NOT_FOUND, _TEXT, b"no such page\n")


def _public(public_url: str) -> tuple[str, str]:
    """Parse --public-url, and return its host and its path."""
    with suppress(ValueError):
        url = urlsplit(public_url)
        if url.scheme in ("http", "https") and url.hostname and not (url.query or url.fragment):
            return url.hostname, quote(url.path.rstrip("/"), safe="/%")
    raise InputError(
        f"--public-url takes a URL such as https://noc.example/eldm/, not {quoted(public_url)}"
    )


def _json(status: HTTPStatus, document: object) -> _Reply:
    return _reply(status, _JSON, json.dumps(document).encode())


def _links(store: SnapshotStore) -> Iterator[bytes]:
    """Yield the current report as JSON, in parts."""
    document, parts = store.document_in_parts()
    del document["links"]
    yield json.dumps(document)[:-1].encode() + b', "links": ['
    for number, links in enumerate(parts):
        yield b"," * bool(number) + orjson.dumps(links, default=float)[1:-1]
    yield b"]}"


def _switches(store: SnapshotStore) -> Iterator[bytes]:
    snapshot = store.snapshot
    table = LinkTable.of(snapshot.report.links)
    links = frozenset(zip(table.column("source"), table.column("target")))
    switches = [
        {"name": name, "x": x, "y": y, "monitor": name in snapshot.monitors}
        for name, (x, y) in positions(snapshot.switches, links).items()
    ]
    yield json.dumps({"switches": switches}).encode()


@contextmanager
def serving(
    store: SnapshotStore,
    address: str,
    public_url: str | None = None,
    gauges: Sequence[str] = ("all",),
) -> Iterator[str]:
    """Serve on HOST:PORT in the background, and yield the URL. An empty host means loopback.

    `gauges` has the names that --link-metrics takes.
    """
    host, _, port = address.rpartition(":")
    host = host.strip("[]") or "127.0.0.1"
    if not (port.isdecimal() and len(port) < 6 and int(port) < 65_536):
        raise InputError(f"--serve takes HOST:PORT, such as 127.0.0.1:9810, not {quoted(address)}")
    try:
        server = _Server(host, int(port), store, public_url, as_link_metrics(gauges))
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", error)
        raise EldmError(f"cannot listen on {address}: {cause}; choose another --serve") from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}/"
    finally:
        server.shutdown()
        server.server_close()
