"""The result of a command that has no report of its own."""

from msgspec import Struct, field


class Done(Struct, frozen=True):
    """A command's outcome: an optional line for standard output, and hints for standard error."""

    result: str | None = None
    hints: list[str] = field(default_factory=list)
