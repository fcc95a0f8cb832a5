"""The syntax of the settings file: TOML's `key = value`, and what people and editors make of it.

A TOML library rejects the whole of a file that has one curly quote, and so could not change a line of it.
This module finds each statement, and leaves valid strings and numbers to `tomllib`.
"""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress

from msgspec import Struct

Value = str | int | bool | list[str]

_QUOTES = "\"'`\u00b4\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
# These patterns use atomic groups, because Python before 3.11.5 gets a possessive repeat of a group wrong.
_BLANK = r"(?>(?:[^\S\n]|[\u200b\ufeff])*)"
# Text that is copied from a web page may bring its code fence along.
_COMMENTS = re.compile(rf"(?>(?:{_BLANK}(?:(?:#|;|//|```).*+)?(?:\n|\Z))*)")
_KEY = re.compile(
    rf"{_BLANK}[{_QUOTES}]?([\w.-]++(?>(?: [\w.-]++)*))[{_QUOTES}]?{_BLANK}[=:\uff1d]{_BLANK}",
)
_END = re.compile(rf"{_BLANK}[,;]?{_BLANK}(?:#.*)?$", re.MULTILINE)
_BETWEEN_ITEMS = re.compile(r"(?>(?:[\s,]|#.*)*)")
_AFTER_STRING = rf"(?={_BLANK}(?:[#,;\]]|$))"
# In "C:\temp\new" TOML would find a tab and a line break.
_WINDOWS_PATH = re.compile(r'"((?:[A-Za-z]:\\|~\\|\\\\)[^\\"\n][^"\n]*+)"')
_TOML_STRING = re.compile(
    r'''(?:"""(?s:[^\\]|\\.)*?"{3,5}|\'\'\'(?s:.)*?'{3,5}|"(?>(?:[^"\\\n]|\\.)*)"|'[^'\n]*+')'''
    + _AFTER_STRING,
    re.MULTILINE,
)
_LOOSE_STRING = re.compile(rf"[{_QUOTES}](.*?)[{_QUOTES}]{_AFTER_STRING}", re.MULTILINE)
_BARE = re.compile(r"[^#\n]*")
_BARE_ITEM = re.compile(r"[^\s,#\[\]]+")


class Statement(Struct, frozen=True):
    """One `key = value`, or a line that is none and then has a `fault`. Positions index the text."""

    key: str
    start: int
    value_start: int
    value_end: int
    end: int
    value: object = None
    fault: str | None = None


class _Fault(Exception):
    """A value cannot be read. The text gives the cause and the next step."""


def statements(text: str) -> Iterator[Statement]:
    at = 0
    while (at := _skip(_COMMENTS, text, at)) < len(text):
        yield (statement := _statement(text, at))
        at = statement.end


def with_value(text: str, key: str, value: Value) -> str:
    """Returns the text with the key set in its own line, else below its commented example, else last."""
    written = json.dumps(value, ensure_ascii=False)
    if found := next((each for each in statements(text) if each.key == key), None):
        rest = text[found.value_end : found.end] + without(text[found.end :], key)
        return text[: found.value_start] + written + rest
    example = re.search(rf"^# {key} = .*\n", text, re.MULTILINE)
    if example and not any(each.start < example.end() <= each.end for each in statements(text)):
        before, after = text[: example.end()], text[example.end() :]
    else:
        before, after = text.removesuffix("\n") + "\n" if text else "", ""
    return f"{before}{key} = {written}\n{after}"


def without(text: str, key: str) -> str:
    """Returns the text without the key. A comment after its value stays."""
    for found in reversed([each for each in statements(text) if each.key == key]):
        _, mark, comment = text[found.value_end : found.end].partition("#")
        text = text[: found.start] + (f"#{comment}\n" if mark else "") + text[found.end + 1 :]
    return text


def plain_key(typed: str) -> str:
    return re.sub("[ -]", "_", typed.lower())


def _statement(text: str, start: int) -> Statement:
    line_end = _skip(re.compile(".*"), text, start)
    if (key := _KEY.match(text, start)) is None:
        is_heading = text[start:line_end].lstrip().startswith("[")
        fault = "the file has no sections; delete this line" if is_heading else "write it as KEY = VALUE"
        return Statement("", start, start, line_end, line_end, fault=fault)
    name = plain_key(key[1])
    try:
        value, value_end = _value(text, key.end())
        if (end := _END.match(text, value_end)) is None:
            raise _Fault("something follows the value; put a '#' before a comment")
    except _Fault as error:
        return Statement(name, start, key.end(), line_end, line_end, fault=str(error))
    return Statement(name, start, key.end(), value_end, end.end(), value)


def _value(text: str, at: int) -> tuple[object, int]:
    """Returns the value that begins here, and where it ends."""
    if text.startswith("[", at):
        return _list(text, at + 1)
    if text.startswith(tuple(_QUOTES), at):
        return _string(text, at)
    word = text[at : _skip(_BARE, text, at)].rstrip().rstrip(",;")
    if not word:
        raise _Fault("the value is missing; give one, or put a '#' before the line")
    if word[-1] in _QUOTES or word[0] == "{" or "=" in word:
        raise _Fault("the value cannot be read; put it between two quotes, with one setting on each line")
    if re.fullmatch(r"[\w+.-]+", word):
        with suppress(ValueError):
            return tomllib.loads(f"value = {word}")["value"], at + len(word)
    return word, at + len(word)


def _list(text: str, at: int) -> tuple[list[str], int]:
    items = []
    while not text.startswith("]", at := _skip(_BETWEEN_ITEMS, text, at)):
        if text.startswith("[", at):
            raise _Fault("a list cannot hold lists; use one pair of brackets, and quotes around each item")
        if text.startswith(tuple(_QUOTES), at):
            item, at = _string(text, at)
        elif (bare := _BARE_ITEM.match(text, at)) and "=" not in bare[0]:
            item, at = bare[0], bare.end()
        else:
            raise _Fault("the list is not closed; end it with ']'")
        items.append(item)
    return items, at + 1


def _string(text: str, at: int) -> tuple[str, int]:
    if path := _WINDOWS_PATH.match(text, at):
        return path[1], path.end()
    if strict := _TOML_STRING.match(text, at):
        with suppress(ValueError):  # A backslash that begins no escape stands for itself, below.
            return tomllib.loads(f"value = {strict[0]}")["value"], strict.end()
    loose = _LOOSE_STRING.match(text, at)
    if loose is None or re.search('["\u201c\u201d]', loose[1]):
        raise _Fault(
            "the quotes do not pair up; put one at each end of the value, and a '#' before a comment"
        )
    return loose[1], loose.end()


def _skip(pattern: re.Pattern[str], text: str, at: int) -> int:
    """Returns where a pattern ends that matches anywhere."""
    found = pattern.match(text, at)
    assert found is not None
    return found.end()
