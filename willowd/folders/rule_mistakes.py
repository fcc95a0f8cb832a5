"""Recognises lines of an ignore file that git's syntax allows, but that nobody means as git reads them."""

import re

_QUOTE = "[\"'`\u2018-\u201f\u00ab\u00bb]"
_INVISIBLE = r"[\s\u200b-\u200f\u202a-\u202e\u2060]"

ABSOLUTE = "is a whole path on one computer; write the path from this file's directory"

# Each cause follows "a rule that", and ends with the remedy. The match that starts first decides, and then
# the first in this table. No pattern has a repeat within a repeat, since any writer can send a file.
_CAUSES = {
    r"^\(\?i\)": "starts with Syncthing's (?i); leave that out, and give both cases as in [Ss]ecret",
    r"^\(\?d\)": "starts with Syncthing's (?d); leave that out",
    rf"^/?{_QUOTE}.+{_QUOTE}[/,;]?$": "is in quotes, which count as part of the name; leave them out",
    r"^(?:~|\$HOME|\$\{HOME\}|%[A-Za-z]+%)[/\\].|^[A-Za-z]:[/\\]|^\\\\\w|^file://": ABSOLUTE,
    r"^/(?:home|Users|Volumes|mnt)/[^/*]+/[^*]": ABSOLUTE,
    r"^//": "starts with '//'; start a comment with '#', and a path with one '/'",
    r"^\./|^\.\\(?:\w|\.\w)": "starts with './'; write '/' for this file's directory",
    r"(?:^|/)\.\.(?:/|$)": "has '..'; put the rule into the .willowignore of the directory that it is about",
    r"(?<=\S)(?:[ \t]#(?:\s|$|[A-Za-z][^./#]*$)|[ \t]{2,80}#|[ \t]{1,80}//)": (
        "has a comment at its end, which counts as part of the name; give the comment a line of its own"
    ),
    r"//|/\.(?:/|$)": "has an empty name or '.' between slashes; leave that out",
    rf"^{_INVISIBLE}": "starts with a blank or an invisible character, which counts; remove it",
    rf"(?<!\\)(?![ \r]){_INVISIBLE}$": "ends in a tab or an invisible character, which counts; remove it",
    # Some programs escape every dot, and `Icon\r` is a common rule for macOS.
    r"(?<!\\)\\(?!r(?:\\r)?\]?$)[^\W_]|(?<=\w)\\(?:\*|_\w+[/\\]|\.(?:env|ssh|aws|git)\b)": (
        "has a backslash between names; write '/' on every system"
    ),
    r"(?<!\\)\{[^{},]*,[^{}]*\}": "has a list in braces; give each choice a line of its own",
    r"\.\w{1,9}(?:[,; \t] ?\*\.\w|[,;] ?[\w-]{0,80}\.\w{1,9}(?:$|[,;]))|[\w/][,;]$": (
        "is written as a list; give each name a line of its own, with no comma or semicolon"
    ),
    r"^[-+\u2022] ": "starts with a list's bullet, which counts as part of the name; leave it out",
    r"^\^|\\\.\w{1,9}\$$": "is a regular expression; write it with wildcards, as in *.env",
}
_MISTAKE = re.compile("|".join(f"({pattern})" for pattern in _CAUSES))
_INCLUDE = re.compile(rb"#include[ \t]+(?!<)(?=\S*(?:\.\w|ignore))\S+\s*$")


def mistake_in(line: bytes) -> str | None:
    """Returns the cause and the remedy if a line is surely a mistake, in words that follow "a rule that"."""
    if _INCLUDE.match(line):
        return "is Syncthing's #include, which is only a comment here; copy that file's rules into this one"
    text = line.decode(errors="replace").rstrip(" ")
    if text.lstrip()[:1] in ("", "#"):  # An indented comment is a rule, but does no harm.
        return None
    found = _MISTAKE.search(text.removeprefix("!"))
    return list(_CAUSES.values())[found.lastindex - 1] if found and found.lastindex else None
