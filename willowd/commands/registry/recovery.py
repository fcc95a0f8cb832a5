"""The requests about the work of ended grants, and about a lost owner."""

from willowd.commands.request import Context, Request, command
from willowd.reports.access import ListedGrantReport
from willowd.reports.done import Done
from willowd.reports.files import SetAsideReport


@command("ls set aside")
class LsSetAside(Request[list[SetAsideReport]], frozen=True):
    target: str
    author: str | None

    def run(self, context: Context) -> list[SetAsideReport]:
        from willowd.commands import set_aside

        return set_aside.listing(context.device, self.target, self.author)


@command("cat set aside")
class CatSetAside(Request[None], frozen=True):
    """Emits the content of a set-aside version."""

    target: str
    author: str | None

    def run(self, context: Context) -> None:
        from willowd.commands import set_aside

        for data in set_aside.cat(context.device, self.target, self.author):
            context.emit(data)


@command("accept")
class Accept(Request[Done], frozen=True):
    target: str
    author: str | None
    dismiss: bool = False

    def run(self, context: Context) -> Done:
        from willowd.commands import set_aside

        decide = set_aside.dismiss if self.dismiss else set_aside.accept
        return decide(context.device, self.target, self.author)


@command("recovery")
class Recovery(Request[Done], frozen=True):
    target: str
    file: str
    passphrase: str

    def run(self, context: Context) -> Done:
        from willowd.commands import recovery_files

        return recovery_files.recovery(context.device, self.target, self.file, self.passphrase)


@command("listed grants")
class ListedGrants(Request[list[ListedGrantReport]], frozen=True):
    file: str
    passphrase: str

    def run(self, context: Context) -> list[ListedGrantReport]:
        from willowd.commands import recovering

        return recovering.listed_grants(context.device, self.file, self.passphrase)


@command("recover")
class Recover(Request[Done], frozen=True):
    file: str
    passphrase: str
    keep: list[str]
    drop: list[str]
    keep_all: bool

    def run(self, context: Context) -> Done:
        from willowd.commands import recovering

        return recovering.recover(
            context.device, self.file, self.passphrase, self.keep, self.drop, keep_all=self.keep_all
        )
