"""The HTTP responses of the page's server, and the headers that all of them carry."""

import json
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

import msgspec
import trio

Result = TypeVar("Result")

Receive = Callable[[], Awaitable[Mapping[str, Any]]]
Send = Callable[[Mapping[str, Any]], Awaitable[None]]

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
        "media-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    # The page's path holds the secret, and a browser stores the referrer beside a downloaded file.
    "referrer-policy": "strict-origin",
    "cross-origin-resource-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


class Response(msgspec.Struct, frozen=True):
    """A whole HTTP response. `kind` is a key of `_TYPES`."""

    status: int
    body: bytes
    kind: str = "txt"
    location: str | None = None

    async def send(self, send: Send) -> None:
        headers = {"content-type": f"{_TYPES[self.kind]}; charset=utf-8"}
        if self.location:
            headers["location"] = self.location
        await send_head(send, self.status, headers)
        await send({"type": "http.response.body", "body": self.body})


async def send_head(send: Send, status: int, headers: Mapping[str, str]) -> None:
    encoded = [(name.encode(), value.encode()) for name, value in {**_HEADERS, **headers}.items()]
    await send({"type": "http.response.start", "status": status, "headers": encoded})


def json_response(status: int, **fields: object) -> Response:
    return Response(status, json.dumps(fields, default=msgspec.structs.asdict).encode(), "json")


async def while_connected(receive: Receive, work: Callable[[], Awaitable[Result]]) -> Result | None:
    """Returns the work's result, or cancels it and returns None if the browser disconnects.

    The work must not finish the response, because the server reports that as a disconnection too.
    """

    async def cancel_on_disconnect() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        nursery.cancel_scope.cancel()

    result = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(cancel_on_disconnect)
        result = await work()
        nursery.cancel_scope.cancel()
    return result
