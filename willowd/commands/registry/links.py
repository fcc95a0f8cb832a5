"""The requests about links. A `lifetime` is in microseconds."""

from typing import Literal

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done

LinkFormat = Literal["biscuit", "ucan"]
LinkKind = Literal[LinkFormat, "short"]


@command("link")
class Link(Request[Done], frozen=True):
    """Makes a link. Without a `kind` it is a Biscuit, or a short link where that library is missing."""

    target: str
    lifetime: int | None
    kind: LinkKind | None = None
    audience: str | None = None
    label: str = ""

    def run(self, context: Context) -> Done:
        from willowd.commands import links

        return links.link(context.device, self.target, self.lifetime, self.kind, self.audience, self.label)


@command("show link")
class ShowLink(Request[Done], frozen=True):
    """Returns the URL of a live short link again. `name` is the link's name or its label."""

    target: str
    name: str

    def run(self, context: Context) -> Done:
        from willowd.commands import links

        return links.show(context.device, self.target, self.name)
