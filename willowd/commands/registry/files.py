"""The requests that read and write files."""

from willowd.commands.registry.page_reports import DiskReport, ListingReport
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
class Browse(Request[ListingReport], frozen=True):
    """Lists one page of a directory in a space, from row `start` of the names that contain `find`."""

    target: str
    start: int = 0
    find: str = ""

    def run(self, context: Context) -> ListingReport:
        from willowd.commands import browsing

        return browsing.browse(context.device, self.target, self.start, self.find)


@command("list directory")
class ListDirectory(Request[DiskReport], frozen=True):
    directory: str
    with_files: bool

    def run(self, context: Context) -> DiskReport:
        from willowd.commands import picking

        return picking.list_directory(self.directory, self.with_files)


@command("make directory")
class MakeDirectory(Request[Done], frozen=True):
    """Makes the directory `name` inside `directory`. The result is its path."""

    directory: str
    name: str

    def run(self, context: Context) -> Done:
        from willowd.commands import picking

        return Done(picking.make_directory(self.directory, self.name))
