"""The public API, the command line and the JSON fields. Lines may be added to surface.txt, and none removed.

Run as a program, this prints the pinned lines and today's.
"""

import dataclasses
import inspect
import pathlib
import re

import click
import msgspec

import willowd
from tests.support.reports import declared_reports
from willowd.cli.main import willowd as command_line
from willowd.config import settings

PINNED = pathlib.Path(__file__).with_name("surface.txt").read_text().splitlines()
# These stay between the command and the daemon.
PRIVATE = {"DaemonReport", "InvitationReport", "JoinReport", "PageReport"}


def of_function(name, function):
    yield f"api {'async ' * inspect.iscoroutinefunction(function)}{name}()"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        at = "by name" if parameter.kind is parameter.KEYWORD_ONLY else place
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield from [f"api {name}({at}: {parameter.name}{default})"] * (parameter.name != "self")


def of_api():
    for name in willowd.__all__:
        value = getattr(willowd, name)
        if not inspect.isclass(value):
            yield from of_function(name, value)
            continue
        yield f"api {name}"
        yield from (
            f"api {name}.{field.name}"
            for field in (dataclasses.is_dataclass(value) and dataclasses.fields(value)) or ()
        )
        own = (base for base in reversed(value.__mro__) if base.__module__.startswith("willowd."))
        members = {key: found for base in own for key, found in vars(base).items() if key[0] != "_"}
        for member, found in members.items():
            yield from of_function(f"{name}.{member}", found) if callable(found) else [f"api {name}.{member}"]


def of_command(name, command):
    yield name
    arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
    for place, argument in enumerate(arguments, 1):
        word = argument.metavar or argument.name.upper()
        yield f"{name} argument {place}: {word}{' (optional)' * (not argument.required)}"
    for parameter in command.params:
        yield from (
            f"{name} {parameter.opts[0]} = {choice}" for choice in getattr(parameter.type, "choices", ())
        )
    for option in (parameter for parameter in command.params if isinstance(parameter, click.Option)):
        yield from (
            f"{name} {flag}{' VALUE' * (not option.is_flag)}{' (required)' * option.required}"
            for flag in option.opts
        )
    for word, inner in getattr(command, "commands", {}).items():
        yield from of_command(f"{name} {word}", inner)


def surface():
    shapes = {
        n: shape for n, shape in declared_reports().items() if n.endswith("Report") and n not in PRIVATE
    }
    fields = (
        f"json {name}.{field.encode_name}: "
        + re.sub(r"willowd\.reports\.\w+\.", "", inspect.formatannotation(field.type))
        for name, shape in shapes.items()
        for field in msgspec.structs.fields(shape)
    )
    keys = (f"setting {key}" for key in settings.Settings.__struct_fields__)
    return sorted((*of_api(), *of_command("willowd", command_line), *fields, *keys))


def widenings(line):
    """Returns the lines that accept every call that this one does, such as a PLACE for a space."""
    as_place = re.sub(r"(argument \d: \[?)SPACE(/PATH|\[/PATH\])?", r"\1PLACE", line)
    return {line, as_place, line.removesuffix(" (required)")}


def test_everything_that_is_pinned_still_works():
    today = set(surface())
    assert [line for line in PINNED if not widenings(line) & today] == []


def test_everything_that_is_public_is_pinned():
    assert set(surface()) - set(PINNED) == set()


if __name__ == "__main__":
    print(*sorted({*PINNED, *surface()}), sep="\n")
