"""The requests that write and read packs."""

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done


@command("pack")
class Pack(Request[Done], frozen=True):
    target: str
    file: str
    receiver: str

    def run(self, context: Context) -> Done:
        from willowd.commands import packing

        return packing.pack(context.device, self.target, self.file, self.receiver)


@command("unpack")
class Unpack(Request[Done], frozen=True):
    file: str

    def run(self, context: Context) -> Done:
        from willowd.commands import unpacking

        return unpacking.unpack(context.device, self.file)
