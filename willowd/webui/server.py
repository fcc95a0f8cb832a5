"""Serves the page and its calls, on loopback, to whoever has the secret."""

import hmac
import logging
import secrets
from collections.abc import Mapping
from importlib import resources
from typing import Any

import trio
from hypercorn.config import Config
from hypercorn.trio import serve

from willowd.commands.request import BadRequest
from willowd.errors import FAILURES, NeedsConsent, explain
from willowd.webui.calls import read_call
from willowd.webui.downloads import Downloads, Perform
from willowd.webui.responses import Receive, Response, Send, json_response, while_connected

log = logging.getLogger("willowd")

_MAX_BODY = 256 * 1024
_SINGLE_USE_SECONDS = 120

_REFUSED = Response(403, b"Open this page with 'willowd open'.\n")


class Page:
    """The page's HTTP server. It owns the secret and the single-use tokens, and runs on the trio thread.

    The secret is the first part of every path, because a cookie would also go to this host's other ports.
    Only a file's content has a path without it, which `Downloads` explains.
    """

    def __init__(self, perform: Perform) -> None:
        self._perform = perform
        self._downloads = Downloads(perform)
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

    async def _app(self, scope: Mapping[str, Any], receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            while True:
                await send({"type": (await receive())["type"] + ".complete"})
        if scope["type"] != "http":
            await send({"type": "websocket.close"})
            return
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        first, slash, name = scope["path"].removeprefix("/").partition("/")
        method, has_secret = (
            scope["method"],
            hmac.compare_digest(first.encode(errors="replace"), self._secret.encode()),
        )
        if not self._is_from_the_page(headers):
            await _REFUSED.send(send)
        elif (method, first) == ("GET", "file") and self._downloads.has(name):
            await self._downloads.stream(name, receive, send)
        elif (has_secret and not slash) or self._single_use.pop(first, 0) > trio.current_time():
            await Response(303, b"", location=f"/{self._secret}/").send(send)
        elif not has_secret:
            await _REFUSED.send(send)
        elif (method, name, headers.get("content-type")) == ("POST", "call", "application/json"):
            await self._answer_call(receive, send)
        elif method == "GET" and (name := name or "index.html") in self._files:
            await Response(200, self._files[name], name.rpartition(".")[2]).send(send)
        else:
            await Response(404, b"There is nothing here.\n").send(send)

    def _is_from_the_page(self, headers: Mapping[str, str]) -> bool:
        """Checks the Host, which stops DNS rebinding, and the Origin, which stops another site's script."""
        host = headers.get("host")
        is_own_host = host in (f"127.0.0.1:{self._port}", f"localhost:{self._port}")
        return is_own_host and headers.get("origin", f"http://{host}") == f"http://{host}"

    async def _answer_call(self, receive: Receive, send: Send) -> None:
        body, has_more = b"", True
        while has_more and len(body) <= _MAX_BODY:
            message = await receive()
            body, has_more = body + message.get("body", b""), message.get("more_body", False)
        if response := await while_connected(receive, lambda: self._call(body)):
            await response.send(send)

    async def _call(self, body: bytes) -> Response:
        try:
            call = read_call(body)
            if call.file_name is not None:
                return json_response(200, result=self._downloads.offer(call.request, call.file_name))
            result = await self._perform(call.request)
            return json_response(200, result=call.window.cut(call.request, result) if call.window else result)
        except BadRequest as error:
            return json_response(400, error=str(error))
        except NeedsConsent as error:
            return json_response(409, error=explain(error), consent=error.field)
        except FAILURES as error:
            return json_response(409, error=explain(error))
        except Exception as error:  # A bug in one request must not end the daemon.
            log.exception("a call from the page failed; please report this")
            return json_response(500, error=f"a fault in willowd ({error!r})")
