"""The requests that show who has access and who has used it, and that name devices."""

from typing import Annotated

from msgspec import Meta

from willowd.commands.request import Context, Request, command
from willowd.reports.access import ContactReport, DelegationReport, EventReport
from willowd.reports.done import Done


@command("grants")
class Grants(Request[list[DelegationReport]], frozen=True):
    target: str | None

    def run(self, context: Context) -> list[DelegationReport]:
        from willowd.commands import overview

        return overview.grants(context.device, self.target)


@command("log")
class Log(Request[list[EventReport]], frozen=True):
    """Lists events, oldest first. Repeats count by their latest time, or with `by_first_time` their first."""

    target: str | None
    limit: Annotated[int, Meta(ge=1, le=2**31)] | None = None  # Only this many of the latest are listed.
    by_first_time: bool = False

    def run(self, context: Context) -> list[EventReport]:
        from willowd.commands import overview

        return overview.log(context.device, self.target, self.limit, self.by_first_time)


@command("contact")
class Contact(Request[Done], frozen=True):
    name: str
    party: str

    def run(self, context: Context) -> Done:
        from willowd.commands import contacts

        return contacts.contact(context.device, self.name, self.party)


@command("contacts")
class Contacts(Request[list[ContactReport]], frozen=True):
    def run(self, context: Context) -> list[ContactReport]:
        from willowd.commands import contacts

        return contacts.contacts(context.device)


@command("forget")
class Forget(Request[Done], frozen=True):
    name: str

    def run(self, context: Context) -> Done:
        from willowd.commands import contacts

        return contacts.forget(context.device, self.name)
