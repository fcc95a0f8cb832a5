"""The public API, the command line and the JSON fields. Lines may be added to surface.txt, and none removed.

Run as a program, this prints today's lines.
"""

import dataclasses
import inspect
import pathlib

import click
import msgspec

import willowd
from willowd import reports
from willowd.cli.main import willowd as command_line
from willowd.config import settings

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
        for member, found in ((key, found) for key, found in vars(value).items() if key[0] != "_"):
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
    shapes = {n: shape for n, shape in vars(reports).items() if n.endswith("Report") and n not in PRIVATE}
    fields = (
        f"json {name}.{field.encode_name}: {inspect.formatannotation(field.type)}".replace(
            "willowd.reports.", ""
        )
        for name, shape in shapes.items()
        for field in msgspec.structs.fields(shape)
    )
    keys = (f"setting {key}" for key in settings.Settings.__struct_fields__)
    return sorted((*of_api(), *of_command("willowd", command_line), *fields, *keys))


def test_the_public_surface_is_what_is_pinned():
    assert surface() == pathlib.Path(__file__).with_name("surface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*surface(), sep="\n")
