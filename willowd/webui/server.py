"""Serves the page and its calls, on loopback, to whoever has the secret."""

import hmac
import json
import logging
import secrets
from collections.abc import Awaitable, Callable, Mapping
from importlib import resources
from typing import Any

import msgspec
import trio
from hypercorn.config import Config
from hypercorn.trio import serve

from willowd.commands.request import BadRequest, Request
from willowd.errors import FAILURES, explain
from willowd.webui.calls import read_call

log = logging.getLogger("willowd")

_MAX_BODY = 256 * 1024
_SINGLE_USE_SECONDS = 120
_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
    "json": "application/json",
    "txt": "text/plain",
}
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}

Perform = Callable[[Request[Any]], Awaitable[object]]
Receive = Callable[[], Awaitable[Mapping[str, Any]]]


class _Response(msgspec.Struct, frozen=True):
    """An HTTP response. `kind` is a key of `_TYPES`."""

    status: int
    body: bytes
    kind: str = "txt"
    location: str | None = None


_REFUSED = _Response(403, b"Open this page with 'willowd open'.\n")


class Page:
    """The page's HTTP server. It owns the secret and the single-use tokens, and runs on the trio thread.

    The secret is the first part of every path, because a cookie would also go to this host's other ports.
    """

    def __init__(self, perform: Perform) -> None:
        self._perform = perform
        self._secret = secrets.token_urlsafe(24)
        self._single_use: dict[str, float] = {}
        self._files = {
            file.name: file.read_bytes() for file in (resources.files(__package__) / "static").iterdir()
        }
        self._port = ""

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self._port}/{self._secret}/"

    def single_use_url(self) -> str:
        """Returns a URL that redirects to the page once, within two minutes."""
        token = secrets.token_urlsafe(24)
        self._single_use[token] = trio.current_time() + _SINGLE_USE_SECONDS
        return f"http://127.0.0.1:{self._port}/{token}"

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        config = Config()
        config.bind, config.errorlog, config.include_server_header = ["127.0.0.1:0"], None, False
        async with trio.open_nursery() as nursery:
            [bound] = await nursery.start(serve, self._app, config)
            self._port = bound.rpartition(":")[2]
            task_status.started()

    async def _app(
        self, scope: Mapping[str, Any], receive: Receive, send: Callable[[Any], Awaitable[None]]
    ) -> None:
        if scope["type"] == "lifespan":
            while True:
                await send({"type": (await receive())["type"] + ".complete"})
        if scope["type"] != "http":
            await send({"type": "websocket.close"})
            return
        response = await self._respond(scope, receive)
        headers = _HEADERS | {"content-type": f"{_TYPES[response.kind]}; charset=utf-8"}
        if response.location:
            headers["location"] = response.location
        encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": response.status, "headers": encoded})
        await send({"type": "http.response.body", "body": response.body})

    async def _respond(self, scope: Mapping[str, Any], receive: Receive) -> _Response:
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        host = headers.get("host")
        secret, slash, name = scope["path"].removeprefix("/").partition("/")
        # The Host check stops DNS rebinding, and the Origin check stops another site's script.
        if host not in (f"127.0.0.1:{self._port}", f"localhost:{self._port}"):
            return _REFUSED
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return _REFUSED
        has_secret = hmac.compare_digest(secret.encode(errors="replace"), self._secret.encode())
        if (has_secret and not slash) or self._single_use.pop(secret, 0) > trio.current_time():
            return _Response(303, b"", location=f"/{self._secret}/")
        if not has_secret:
            return _REFUSED
        if scope["method"] == "POST" and name == "call" and headers.get("content-type") == _TYPES["json"]:
            return await self._call(receive)
        if scope["method"] == "GET" and (name := name or "index.html") in self._files:
            return _Response(200, self._files[name], name.rpartition(".")[2])
        return _Response(404, b"There is nothing here.\n")

    async def _call(self, receive: Receive) -> _Response:
        body, has_more = b"", True
        while has_more and len(body) <= _MAX_BODY:
            message = await receive()
            body, has_more = body + message.get("body", b""), message.get("more_body", False)
        response = _json(400, error="the page has gone")

        async def stop_when_the_page_goes() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(stop_when_the_page_goes)
            try:
                response = _json(200, result=await self._perform(read_call(body)))
            except BadRequest as error:
                response = _json(400, error=str(error))
            except FAILURES as error:
                response = _json(409, error=explain(error))
            except Exception as error:  # A bug in one request must not end the daemon.
                log.exception("a call from the page failed; please report this")
                response = _json(500, error=f"a fault in willowd ({error!r})")
            nursery.cancel_scope.cancel()
        return response


def _json(status: int, **fields: object) -> _Response:
    return _Response(status, json.dumps(fields, default=msgspec.structs.asdict).encode(), "json")
