"""The codes that this device has given out, and what happens when someone comes with one."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import trio

from protocol.pairing import Introduction, Knock, WrongCode
from willowd.commands import contacts, grants, sharing
from willowd.device import LocalDevice
from willowd.errors import FAILURES, UserError, explain
from willowd.formats import codes, ids
from willowd.formats.codes import Code
from willowd.formats.text import time_text
from willowd.formats.tickets import parse_ticket
from willowd.net import pairing
from willowd.net.pairing import PairingChannel
from willowd.platform.shell import command
from willowd.reports.done import Done

LIFETIME_SECONDS = 600
# A code ends after this many wrong guesses among the 16 million possible ones.
MAX_TRIES = 3

# Whoever asked for a code comes back at once to wait for it, unless it was killed in between.
_AWAITED_WITHIN = 5


@dataclass
class Invitation:
    """Owns one code, the grant that it offers, and its outcome. Use it from trio's thread only."""

    code: Code
    target: str
    write: bool
    lifetime: int | None
    deadline: float
    # This is wall-clock time, because trio's clock may stand still while a laptop sleeps.
    made: float = field(default_factory=time.time)
    tries: int = 0  # This counts the tries that have begun, whether or not they have ended.
    wrong: int = 0
    is_taken: bool = False
    is_awaited: bool = False
    outcome: Done | UserError | None = None
    over: trio.Event = field(default_factory=trio.Event)

    @property
    def is_open(self) -> bool:
        return (
            not (self.is_taken or self.outcome)
            and trio.current_time() < self.deadline
            and time.time() < self.made + LIFETIME_SECONDS
        )

    def end(self, outcome: Done | UserError) -> None:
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

    def withdraw(self) -> None:
        self.end(UserError("the code was withdrawn"))

    async def end_unless_awaited(self) -> None:
        await trio.sleep(_AWAITED_WITHIN)
        if not self.is_awaited:
            self.withdraw()

    async def wait(self) -> Done:
        """Waits until the code has been used, and returns the report.

        Raises `UserError` if it ends otherwise.
        """
        self.is_awaited = True
        with trio.move_on_at(self.deadline):
            await self.over.wait()
        self.expire()
        await self.over.wait()
        if isinstance(self.outcome, Done):
            return self.outcome
        raise UserError(str(self.outcome))


class CodeServer:
    """Owns this device's invitations, by the numbers of their codes. Use it from trio's thread only."""

    def __init__(self, device: LocalDevice, announce: Callable[[], None] = lambda: None) -> None:
        """`announce` is called for each new code, so that whoever uses it has heard of this device."""
        self._device = device
        self._announce = announce
        self._by_number: dict[int, Invitation] = {}

    async def offer(self, target: str, write: bool, lifetime: int | None) -> Invitation:
        """Makes a code that gives a grant for `target` to whoever uses it first."""
        await trio.to_thread.run_sync(partial(grants.check_may_grant, self._device, target, write=write))
        free = [n for n in codes.NUMBERS if n not in self._by_number or not self._by_number[n].is_open]
        if not free:
            raise UserError(
                f"too many codes are waiting to be used; end some of those {command('share')} commands"
            )
        code = codes.new_code(free[int.from_bytes(self._device.random(4)) % len(free)], self._device.random)
        invitation = Invitation(code, target, write, lifetime, trio.current_time() + LIFETIME_SECONDS)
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
                await line.refuse("the code has been used, or has ended")
            else:
                await self._try(line, knock, invitation)

    async def _try(self, line: PairingChannel, knock: Knock, invitation: Invitation) -> None:
        granted: list[Done] = []

        async def ticket_for(guest: Introduction) -> str:
            if not invitation.is_open:
                raise WrongCode
            invitation.is_taken = True
            with trio.CancelScope(shield=True):
                try:
                    ticket, done = await trio.to_thread.run_sync(self._grant, invitation, guest)
                except FAILURES as error:
                    invitation.end(UserError(explain(error)))
                    raise
            granted.append(done)
            return ticket

        # The try is counted first, because the reply lets the caller test a guess even if it then hangs up.
        invitation.tries += 1
        try:
            await line.give(knock, invitation.code, ticket_for)
        except WrongCode:
            pass
        except FAILURES:
            await line.refuse("the other device could not make the grant, and says why there")
        finally:
            if not granted:
                invitation.wrong += 1
            if granted:
                invitation.end(granted[0])
            elif invitation.wrong >= MAX_TRIES:
                invitation.end(
                    UserError(
                        f"a wrong code was tried {MAX_TRIES} times, so this one has ended; "
                        f"run {command('share')} again"
                    )
                )

    def _grant(self, invitation: Invitation, guest: Introduction) -> tuple[str, Done]:
        """Makes the grant and stores the guest as a contact. Returns the ticket and the user's report."""
        device, receiver = self._device, ids.to_text(guest.device)
        ticket = grants.grant(
            device, invitation.target, receiver, invitation.write, invitation.lifetime
        ).result
        assert ticket is not None
        end = parse_ticket(ticket).grant.area.end
        terms = "read and write" if invitation.write else "read"
        if end:
            terms += f" until {time_text(end)}"
        name = contacts.keep(device, guest.device, guest.name)
        space = invitation.target.partition("/")[0]
        hints = [
            f"shared {invitation.target} with {name}, to {terms}",
            f"{command('grants')} shows all that it holds; to end it all: "
            + command("revoke", space, "--from", name),
        ]
        return ticket, Done(hints=hints)
