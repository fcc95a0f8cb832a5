"""The requests that manage groups."""

from typing import Literal

from willowd.commands.request import Context, Request, command
from willowd.reports.access import (
    GroupReport,
)
from willowd.reports.done import Done

Role = Literal["prove", "grant", "revoke", "admin"]
RuleName = Literal["sign", "evolve", "grant", "revoke"]


@command("group create")
class GroupCreate(Request[Done], frozen=True):
    name: str

    def run(self, context: Context) -> Done:
        from willowd.commands import groups

        return groups.create(context.device, self.name)


@command("group add")
class GroupAdd(Request[Done], frozen=True):
    name: str
    member: str
    roles: list[Role]

    def run(self, context: Context) -> Done:
        from willowd.commands import groups

        return groups.add(context.device, self.name, self.member, list(self.roles))


@command("group remove")
class GroupRemove(Request[Done], frozen=True):
    name: str
    member: str

    def run(self, context: Context) -> Done:
        from willowd.commands import groups

        return groups.remove(context.device, self.name, self.member)


@command("group rule")
class GroupRule(Request[Done], frozen=True):
    name: str
    which: RuleName
    expression: str

    def run(self, context: Context) -> Done:
        from willowd.commands import groups

        return groups.rule(context.device, self.name, self.which, self.expression)


@command("group show")
class GroupShow(Request[GroupReport], frozen=True):
    name: str

    def run(self, context: Context) -> GroupReport:
        from willowd.commands import groups

        return groups.show(context.device, self.name)


@command("group export")
class GroupExport(Request[Done], frozen=True):
    name: str

    def run(self, context: Context) -> Done:
        from willowd.commands import group_exchange

        return group_exchange.export(context.device, self.name)


@command("group import")
class GroupImport(Request[Done], frozen=True):
    """Takes in the group file that is in the body."""

    name: str | None

    def run(self, context: Context) -> Done:
        from willowd.commands import group_exchange

        return group_exchange.import_(context.device, self.name, context.need_body())


@command("group request")
class GroupRequest(Request[Done], frozen=True):
    name: str
    lifetime: int

    def run(self, context: Context) -> Done:
        from willowd.commands import group_exchange

        return group_exchange.request(context.device, self.name, self.lifetime)


@command("review")
class Review(Request[list[str]], frozen=True):
    """Describes what approving the group file in the body would sign."""

    def run(self, context: Context) -> list[str]:
        from willowd.commands import group_exchange

        return group_exchange.review(context.device, context.need_body())


@command("approve")
class Approve(Request[Done], frozen=True):
    """Signs the request or the proposal that is in the body."""

    def run(self, context: Context) -> Done:
        from willowd.commands import group_exchange

        return group_exchange.approve(context.device, context.need_body())
