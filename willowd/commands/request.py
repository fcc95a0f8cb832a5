"""The base class of requests, and what their handlers are given.

Every command imports this module, so it must not import the store or trio at run time.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, Self, TypeVar, get_args

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from willowd.errors import UserError
from willowd.formats.addresses import Address, Network
from willowd.reports.done import Done
from willowd.reports.machine import PageReport
from willowd.reports.sharing import InvitationReport, JoinReport, SharedReport
from willowd.reports.status import DaemonReport, StatusReport

if TYPE_CHECKING:
    from willowd.commands.registry.sharing import Redeem, Share
    from willowd.device import LocalDevice

Result = TypeVar("Result")
Fields = TypeVar("Fields", bound=Struct)

HostAndPort = tuple[str, int]

Emit = Callable[[bytes], object]
"""A function that passes a piece of a command's streamed output to the caller."""


class BadRequest(UserError):
    """A request is malformed, or its caller may not make it."""


class WrongFields(BadRequest):
    """A field of a request is missing, unknown or of the wrong type. The text says which."""


class Context(Struct, frozen=True):
    """What a blocking handler works with: the open device, the daemon's state and the caller's streams."""

    device: "LocalDevice"
    # This is an empty report when no daemon is running.
    daemon: DaemonReport
    # These are the bytes that the caller sends after the request, if it sends any.
    body: Iterable[bytes] | None
    emit: Emit

    def need_body(self) -> Iterable[bytes]:
        """Returns the body. Raises `BadRequest` if there is none, which is not the same as an empty one."""
        if self.body is None:
            raise BadRequest("this request came without the content that it needs; send it again with that")
        return self.body


class RunningDaemon(Protocol):
    """What commands can ask of a running daemon. `Dispatcher`, in a higher layer, implements it."""

    async def sync(self, peers: Sequence[Address], seconds: float) -> StatusReport: ...

    async def share(self, request: "Share") -> InvitationReport: ...

    async def await_share(self, code: str) -> SharedReport: ...

    async def withdraw(self, code: str) -> None: ...

    async def dial(self, peers: Sequence[Address]) -> None: ...

    async def redeem(self, request: "Redeem") -> JoinReport: ...

    async def await_level(self, space: str, peer: str) -> None: ...

    async def open_page(self) -> PageReport: ...

    async def stop(self) -> None: ...

    async def prepare_restart(self) -> Network: ...


class Request(Struct, Generic[Result], frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The arguments of one command. Each subclass is declared with `command`, in `registry`.

    A subclass overrides `run_in_daemon` if it needs the daemon, and `run` otherwise. A field called `target`
    holds a PLACE as it was typed. `locate` turns that into SPACE or SPACE/PATH, which is all that `run` sees.
    """

    # `command` sets these three, and documents them.
    command: ClassVar[str]
    needs_daemon: ClassVar[bool]
    ends_with_caller: ClassVar[bool]

    # A relative path on disk starts here. Without it, only an absolute `target` can be a path on disk.
    working_directory: str = ""

    def perform(self, context: Context) -> Result:
        """Carries the command out, in a worker thread of the daemon or in the calling process."""
        located = self.locate(context.device)
        result = located.run(context)
        target = getattr(located, "target", None)
        if isinstance(result, Done) and target and self.command not in ("pause", "resume"):
            from willowd.commands.pausing import reminders

            return replace(result, hints=[*result.hints, *reminders(context.device, target)])
        return result

    def locate(self, device: "LocalDevice") -> Self:
        """Returns the request with its `target`, if it has one, as SPACE or SPACE/PATH. It may block."""
        if not (typed := getattr(self, "target", None)):
            return self
        from willowd.commands.targets import target_of_place

        return replace(self, target=target_of_place(device, typed, self.working_directory))

    def run(self, context: Context) -> Result:
        """Calls the blocking handler."""
        raise NotImplementedError

    async def run_in_daemon(self, daemon: RunningDaemon) -> Result:
        """Carries the command out on the daemon's trio thread, which it must not block."""
        raise NotImplementedError

    @classmethod
    def result_type(cls) -> type[Result]:
        """Returns the `X` of the `Request[X]` that this class derives from."""
        declared: type[Result] = get_args(vars(cls)["__orig_bases__"][0])[0]
        return declared


Entry = TypeVar("Entry", bound=type[Request[Any]])

COMMANDS: dict[str, type[Request[Any]]] = {}


def command(
    name: str, *, needs_daemon: bool = False, ends_with_caller: bool = False
) -> Callable[[Entry], Entry]:
    """Returns a decorator that enters a request class in `COMMANDS`.

    - `needs_daemon`: the handler is `run_in_daemon`, and the command fails if no daemon is running.
    - `ends_with_caller`: the command is cancelled when its caller disconnects. It cannot take a body.
    """

    def declare(entry: Entry) -> Entry:
        assert name not in COMMANDS, f"'{name}' is declared twice"
        entry.command = name
        entry.needs_daemon = needs_daemon
        entry.ends_with_caller = ends_with_caller
        COMMANDS[name] = entry
        return entry

    return declare


def to_addresses(peers: list[HostAndPort]) -> list[Address]:
    return [Address(host, port) for host, port in peers]


def read_fields(fields: object, kind: type[Fields]) -> Fields:
    """Converts parsed JSON to a struct. Raises `WrongFields` if a field is missing, unknown or mistyped."""
    try:
        return msgspec.convert(fields, kind)
    # msgspec raises the second for a field's name, or a choice, that is not valid Unicode.
    except (msgspec.ValidationError, UnicodeError) as error:
        raise WrongFields(str(error)) from None
