"""The codes that this device has given out, and what happens when someone comes with one."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import trio
from msgspec.structs import replace

from protocol.pairing import Gift, Hello, Introduction, Knock, Receipt, Terms, WrongCode
from willowd.commands import grants, overview, sharing
from willowd.commands.targets import find_space
from willowd.device import LocalDevice
from willowd.errors import FAILURES, UserError, explain
from willowd.formats import codes
from willowd.formats.codes import Code
from willowd.formats.text import split_target
from willowd.net import pairing
from willowd.net.pairing import PairingChannel
from willowd.net.transport import Stream
from willowd.platform.shell import command
from willowd.reports.sharing import SharedReport

LIFETIME_SECONDS = 600
# A code ends after this many wrong guesses among the 16 million possible ones.
MAX_TRIES = 3

# Whoever asked for a code comes back at once to wait for it, unless it was killed in between.
_AWAITED_WITHIN = 5
_ENDED = "the code has been used, or has ended"


@dataclass
class Invitation:
    """Owns one code, the grant that it offers, and its outcome. Use it from trio's thread only."""

    code: Code
    plan: grants.Plan
    namespace: bytes
    writable: tuple[bytes, ...]
    unshared_before: int  # So many places had been unshared when the code was made.
    deadline: float
    # This is wall-clock time, because trio's clock may stand still while a laptop sleeps.
    made: float = field(default_factory=time.time)
    tries: int = 0  # This counts the tries that have begun, except those with the right code.
    wrong: int = 0
    is_taken: bool = False
    is_awaited: bool = False
    outcome: SharedReport | UserError | None = None
    over: trio.Event = field(default_factory=trio.Event)

    @property
    def is_open(self) -> bool:
        return (
            not (self.is_taken or self.outcome)
            and trio.current_time() < self.deadline
            and time.time() < self.made + LIFETIME_SECONDS
        )

    def end(self, outcome: SharedReport | UserError) -> None:
        """Ends the invitation. Only the first outcome counts."""
        self.outcome = self.outcome or outcome
        self.over.set()

    def expire(self) -> None:
        if not self.is_taken:
            self.end(
                UserError(
                    f"nobody used the code within ten minutes; run {command('share')} again for a new one"
                )
            )

    def note_wrong_try(self) -> None:
        self.wrong += 1
        if self.wrong >= MAX_TRIES:
            again = f"run {command('share')} again"
            self.end(UserError(f"a wrong code was tried {MAX_TRIES} times, so this one has ended; {again}"))

    def withdraw(self) -> None:
        self.end(UserError("the code was withdrawn"))

    async def end_unless_awaited(self) -> None:
        await trio.sleep(_AWAITED_WITHIN)
        if not self.is_awaited:
            self.withdraw()

    async def wait(self) -> SharedReport:
        """Waits until the code has been used, and returns the report.

        Raises `UserError` if it ends otherwise.
        """
        self.is_awaited = True
        with trio.move_on_at(self.deadline):
            await self.over.wait()
        self.expire()
        await self.over.wait()
        if isinstance(self.outcome, SharedReport):
            return self.outcome
        raise UserError(str(self.outcome))


class CodeServer:
    """Owns this device's invitations, by the numbers of their codes. Use it from trio's thread only."""

    def __init__(self, device: LocalDevice, announce: Callable[[], None] = lambda: None) -> None:
        """`announce` is called for each new code, so that whoever uses it has heard of this device."""
        self._device = device
        self._announce = announce
        self._by_number: dict[int, Invitation] = {}

    async def offer(
        self, target: str, write: bool, lifetime: int | None, pass_on: bool | None = None
    ) -> Invitation:
        """Makes a code that gives a grant for `target` to whoever uses it first."""
        device, unshared = self._device, len(self._device.grant_manager.unshared)
        plan = await trio.to_thread.run_sync(
            partial(grants.plan, device, target, write, lifetime, pass_on=pass_on)
        )
        parts = {target: write} | {inner.target: inner.write for inner in plan.inner}
        namespaces = {part: find_space(device, split_target(part)[0]).namespace for part in parts}
        writable = tuple(namespaces[part] for part in parts if parts[part])
        free = [n for n in codes.NUMBERS if n not in self._by_number or not self._by_number[n].is_open]
        if not free:
            raise UserError(
                f"too many codes are waiting to be used; end some of those {command('share')} commands"
            )
        code = codes.new_code(free[int.from_bytes(self._device.random(4)) % len(free)], self._device.random)
        invitation = Invitation(
            code, plan, namespaces[target], writable, unshared, trio.current_time() + LIFETIME_SECONDS
        )
        self._by_number[code.number] = invitation
        self._announce()
        return invitation

    def end_expired(self) -> None:
        """Tells whoever waits for a code that ran out while the machine slept."""
        for invitation in self._by_number.values():
            if not invitation.is_open:
                invitation.expire()

    def is_own(self, code: Code) -> bool:
        return any(invitation.code == code for invitation in self._by_number.values())

    def find(self, code: str) -> Invitation:
        for invitation in self._by_number.values():
            if str(invitation.code) == code:
                return invitation
        raise UserError("that code is not one of this device's; share again")

    async def answer(self, stream: trio.abc.Stream) -> None:
        """Runs the host's side of a pairing on a stream that has come in."""
        line = PairingChannel(stream, sharing.introduction(self._device), host=True)
        with trio.move_on_after(pairing.SECONDS), suppress(*pairing.FAILURES):
            knock = await line.wait_for_knock()
            invitation = self._by_number.get(knock.number)
            if invitation is None or trio.current_time() > invitation.deadline + LIFETIME_SECONDS:
                await line.refuse()
            elif not invitation.is_open or invitation.tries >= MAX_TRIES:
                await line.refuse(_ENDED)
            else:
                address = stream.peer_address.host if isinstance(stream, Stream) else ""
                await self._try(line, knock, invitation, address)

    async def _try(self, line: PairingChannel, knock: Knock, invitation: Invitation, address: str) -> None:
        # The try is counted first, because the reply lets the caller test a guess even if it then hangs up.
        invitation.tries += 1
        guest = None
        try:
            with suppress(WrongCode):
                guest, host = await line.meet_guest(knock, invitation.code)
        finally:
            if guest is None:
                invitation.note_wrong_try()
        if guest is None:
            return
        invitation.tries -= 1
        await trio.to_thread.run_sync(overview.excuse_pairing, self._device, address)
        is_old = not isinstance(knock, Hello)
        if not is_old and not await line.propose(Terms(host, invitation.namespace, invitation.writable)):
            return
        if invitation.is_open:
            invitation.is_taken = True
            await self._give(line, invitation, guest, host, is_old=is_old)
        else:
            await line.refuse(_ENDED)

    async def _give(
        self,
        line: PairingChannel,
        invitation: Invitation,
        guest: Introduction,
        host: Introduction,
        *,
        is_old: bool,
    ) -> None:
        """Makes the grant, sends its ticket, and ends the invitation with what became of it."""
        give = partial(
            sharing.give, self._device, invitation.plan, invitation.unshared_before, guest, is_old=is_old
        )
        try:
            with trio.CancelScope(shield=True):
                ticket, shared = await trio.to_thread.run_sync(give)
        except FAILURES as error:
            invitation.end(UserError(explain(error)))
            await line.refuse("the other device could not make the grant, and says why there")
            return
        receipt = Receipt(has_joined=True, sends_files=False)  # This is assumed if none comes.
        try:
            receipt = await line.give(Gift(host, ticket))
        finally:
            if receipt.has_joined:
                invitation.end(replace(shared, sends_files=receipt.sends_files))
            else:
                revoke = command("revoke", invitation.plan.target, "--from", shared.name)
                invitation.end(
                    UserError(
                        f"{shared.name} was given {invitation.plan.target}, but could not finish joining, "
                        f"and is told there how to go on; to take it back, run {revoke}"
                    )
                )
