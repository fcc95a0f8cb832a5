"""The requests that read and write files."""

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done
from willowd.reports.files import FileReport


@command("put")
class Put(Request[Done], frozen=True):
    """Writes the body to a file."""

    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import files

        return files.put(context.device, self.target, context.need_body())


@command("cat")
class Cat(Request[None], frozen=True):
    """Emits a file's content."""

    target: str

    def run(self, context: Context) -> None:
        from willowd.commands import files

        for data in files.cat(context.device, self.target):
            context.emit(data)


@command("ls")
class Ls(Request[list[FileReport]], frozen=True):
    target: str

    def run(self, context: Context) -> list[FileReport]:
        from willowd.commands import files

        return files.ls(context.device, self.target)


@command("rm")
class Rm(Request[Done], frozen=True):
    target: str
    recursive: bool

    def run(self, context: Context) -> Done:
        from willowd.commands import files

        return files.rm(context.device, self.target, self.recursive)


@command("browse")
class Browse(Request[list[FileReport]], frozen=True):
    target: str

    def run(self, context: Context) -> list[FileReport]:
        from willowd.commands import files

        return files.browse(context.device, self.target)
