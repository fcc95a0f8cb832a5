"""Finds the code or ticket, and the directory, among the arguments of `join`."""

import os
import sys
from collections.abc import Sequence
from typing import BinaryIO

import click

from willowd.errors import UserError
from willowd.formats import codes, tickets
from willowd.formats.text import decode_typed
from willowd.platform import shell


def read_arguments(words: Sequence[str]) -> tuple[str, str | None]:
    """Returns the text of the code or ticket, and the directory if one is given, before it or after.

    The text may also be in a file, or with '-' on standard input.
    """
    if _begins_with_directory(words):
        text, others = _split(words[1:])
        others = [words[0], *others]
    else:
        text, others = _split(words)
    if len(others) > 1:
        raise click.UsageError("give one directory with the code or ticket, in quotes if its name has spaces")
    return text, others[0] if others else None


def is_code(text: str) -> bool:
    return codes.looks_like_code(text) and not tickets.is_whole(text)


def _begins_with_directory(words: Sequence[str]) -> bool:
    first, rest = words[0], " ".join(words[1:])
    if not rest or _is_source(first) or _is_valid(first):
        return False
    # A directory may be called like the beginning of a code, as 2026 or garden are.
    return _is_valid(rest) or (not _looks_right(first) and (_looks_right(rest) or _is_source(rest)))


def _split(words: Sequence[str]) -> tuple[str, Sequence[str]]:
    """Returns the code or ticket that the words begin with, and the words after it.

    The shell splits a code that is typed with spaces, and a wrapped ticket that is pasted without quotes.
    """
    if _is_source(words[0]):
        return _read_source(words[0]), words[1:]
    is_whole = codes.is_whole if is_code(words[0]) else tickets.is_whole
    count = next((n for n in range(1, len(words) + 1) if is_whole(" ".join(words[:n]))), len(words))
    return " ".join(words[:count]), words[count:]


def _is_valid(text: str) -> bool:
    return codes.is_valid(text) or tickets.is_whole(text)


def _looks_right(text: str) -> bool:
    return codes.looks_like_code(text) or tickets.looks_like_ticket(text)


def _is_source(word: str) -> bool:
    file = shell.typed_file(word)
    return word == "-" or (os.path.exists(file) and not os.path.isdir(file) and not _is_valid(word))


def _read_source(word: str) -> str:
    if word == "-":
        return _read(sys.stdin.buffer, "standard input")
    with open(shell.typed_file(word), "rb") as file:
        return _read(file, word)


def _read(stream: BinaryIO, name: str) -> str:
    data = stream.read(tickets.MAX_PASTED + 1)
    if len(data) > tickets.MAX_PASTED:
        raise UserError(f"{name} is far too long for a ticket; give only what 'willowd grant' printed")
    return decode_typed(data)
