"""The daemon's end of the local socket."""

import hmac
import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import trio

from willowd.commands.table import perform
from willowd.control import endpoint, wire
from willowd.daemon import Daemon
from willowd.errors import FAILURES, UserError, explain
from willowd.net.addresses import Address

log = logging.getLogger("willowd")


async def serve(daemon: Daemon, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
    with endpoint.listen(daemon.device.home.path) as (server, secret):
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(server))
        task_status.started()
        await trio.serve_listeners(partial(_answer, daemon, secret), [listener])


async def _answer(daemon: Daemon, secret: str, stream: trio.SocketStream) -> None:
    # Commands may wait on a slow reader, so they do not use up the threads that connections need.
    in_thread = partial(trio.to_thread.run_sync, limiter=trio.CapacityLimiter(1))
    caller = _Caller(stream)
    try:
        request = await in_thread(caller.request, secret)
        command, arguments = request["command"], request["arguments"]
        if command == "sync":
            await daemon.sync([Address(*peer) for peer in arguments["peers"]], arguments["seconds"])
            command, arguments = "status", {}
        call = partial(
            perform,
            daemon.device,
            command,
            arguments,
            caller.body() if request["body"] else None,
            caller.emit,
            daemon.report(),
        )
        reply = wire.pack_message(result=await in_thread(call))
    except (EOFError, trio.BrokenResourceError):
        return
    except FAILURES as error:
        reply = wire.pack_message(error=explain(error))
    except Exception as error:  # one request's fault must not end the daemon
        log.exception("a command failed; please report this")
        reply = wire.pack_message(
            error=f"a fault in willowd ({error!r}); the daemon's output has the details"
        )
    with suppress(trio.BrokenResourceError):
        await stream.send_all(reply)


class _Caller:
    """The stream, for a worker thread."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream

    def request(self, secret: str) -> dict[str, Any]:
        if not hmac.compare_digest(wire.read_exactly(self._read, len(secret)), secret.encode()):
            raise EOFError
        request = wire.unpack_message(wire.unpack(self._read)[1])
        if request.get("version") != wire.VERSION:
            raise UserError("the running daemon is of another release; stop it and start it again")
        return request

    def body(self) -> Iterator[bytes]:
        while (frame := wire.unpack(self._read))[0] == wire.DATA:
            yield frame[1]

    def emit(self, data: bytes) -> None:
        trio.from_thread.run(self._stream.send_all, wire.pack(wire.DATA, data))

    def _read(self, count: int) -> bytes:
        return trio.from_thread.run(self._stream.receive_some, count)
