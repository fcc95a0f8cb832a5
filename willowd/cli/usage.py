"""Keeps click's own error messages from repeating long input."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from willowd.errors import shortened_message


class ShorteningGroup(click.Group):
    """A group that shortens its usage errors, and those of every command in it."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _shortening():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _shortening():
            return super().invoke(ctx)


@contextmanager
def _shortening() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:  # Its message is the whole help.
        raise
    except click.UsageError as error:
        raise click.UsageError(shortened_message(error.format_message()), error.ctx) from None
