"""Completes commands, spaces, paths and the keys of settings in bash, zsh and fish.

click finds the candidates. Its own scripts split names at spaces and commas, and bash would put them on
the command line unquoted, so the scripts and the reading of the line are here.
"""

import os
import re
import sqlite3
from contextlib import closing, suppress

import click
from click.shell_completion import (
    BashComplete,
    CompletionItem,
    FishComplete,
    ZshComplete,
    add_completion_class,
)
from msgspec import Struct

from willowd.cli.calls import default_home
from willowd.config.settings import KEYS
from willowd.platform import shell
from willowd.platform.sqlite_uri import sqlite_uri

_BASH_SCRIPT = """\
%(complete_func)s() {
    local IFS=$'\\n' reply
    COMPREPLY=()
    while read -r reply; do
        case $reply in
            dir,*) compopt -o dirnames 2>/dev/null ;;
            file,*) compopt -o default 2>/dev/null ;;
            plain,*) COMPREPLY+=("${reply#plain,}") ;;
        esac
    done <<< "$(env COMP_WORDS="${COMP_WORDS[*]}" COMP_CWORD="$COMP_CWORD" \\
        _WILLOWD_LINE="${COMP_LINE:0:COMP_POINT}" _WILLOWD_REPLACED="$2" %(complete_var)s=bash_complete "$1")"
}
# The bash of macOS has neither nosort nor compopt, so it offers files whenever nothing else fits.
complete -o nosort -F %(complete_func)s %(prog_name)s 2>/dev/null ||
    complete -o default -F %(complete_func)s %(prog_name)s
"""

_FISH_SCRIPT = """\
function %(complete_func)s
    set -l line (commandline -cp | string collect)
    for reply in (env _WILLOWD_LINE="$line" %(complete_var)s=fish_complete %(prog_name)s)
        set -l parts (string split --max 1 , -- $reply)
        switch $parts[1]
            case dir
                __fish_complete_directories (commandline -ct)
            case file
                __fish_complete_path (commandline -ct)
            case plain
                printf '%%s\\n' $parts[2]
        end
    end
end
complete --no-files --command %(prog_name)s --arguments '(%(complete_func)s)'
"""

# For each quotation mark that may be open, this gives the characters that a backslash escapes there.
_ESCAPED_INSIDE = {'"': '"$`\\', "'": ""}


class _Line(Struct, frozen=True):
    """A command line up to the cursor, with its quoting taken off."""

    arguments: list[str]
    last_word: str
    open_quote: str


def prepare(root: click.Group) -> None:
    """Makes click use the shells' classes below, and complete each argument by what it is called."""
    for kind in (_Bash, _Zsh, _Fish):
        add_completion_class(kind)
    commands = list(root.commands.values())
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        for parameter in command.params:
            for word, complete in (("SPACE", _spaces), ("PLACE", _places), ("KEY", _keys)):
                if word in (parameter.metavar or ""):
                    parameter.shell_complete = complete  # type: ignore[method-assign,assignment]


def _places(context: click.Context, typed: str) -> list[CompletionItem]:
    """Returns the spaces that match, since a space wins, and else has the shell complete a path on disk."""
    return _spaces(context, typed) or [CompletionItem(typed, type="file")]


def _keys(context: click.Context, typed: str) -> list[CompletionItem]:
    return [CompletionItem(key) for key in KEYS if key.startswith(typed)]


def _spaces(context: click.Context, typed: str) -> list[CompletionItem]:
    """Returns matching space names without a lock or a write: a key press must not wait or make a home."""
    home = (context.find_root().params.get("home") or default_home()).expanduser().absolute()
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(sqlite_uri(home / "spaces.db", "ro"), uri=True)) as spaces,
    ):
        return [
            CompletionItem(name)
            for (name,) in spaces.execute("SELECT name FROM spaces")
            if name.startswith(typed)
        ]
    return []


def _read(text: str, escaped_inside: dict[str, str] = _ESCAPED_INSIDE) -> _Line:
    """Splits an unfinished line into words. shlex cannot, because the line may end inside quotes."""
    words, quote, has_begun = [""], "", False
    characters = iter(enumerate(text))
    for at, character in characters:
        if character.isspace() and character.isascii() and not quote:
            if has_begun:
                words.append("")
            has_begun = False
            continue
        has_begun = True
        if character == "\\" and (not quote or text[at + 1 : at + 2] in escaped_inside[quote]):
            words[-1] += next(characters, (at, ""))[1]
        elif character == quote or (not quote and character in escaped_inside):
            quote = "" if quote else character
        else:
            words[-1] += character
    return _Line(words[1:-1], words[-1], quote)


def _for_readline(text: str, quote: str) -> str:
    """Quotes text that bash will insert as it is, perhaps after a quotation mark that is still open."""
    if not quote:
        return shell.with_backslashes(text)
    if quote == "'":
        text = text.replace("'", r"'\''")
    else:
        text = re.sub(r'["$`\\]', r"\\\g<0>", text).replace("!", r'"\!"')
    # Readline takes a mark at either end of the text for the opening or the closing one.
    before = quote if text.startswith(quote) else ""
    after = quote if text.endswith(quote) else ""
    return before + text + after


class _Bash(BashComplete):
    source_template = _BASH_SCRIPT

    def get_completion_args(self) -> tuple[list[str], str]:
        if not (text := os.environ.get("_WILLOWD_LINE")):
            return super().get_completion_args()
        line = _read(text)
        return line.arguments, line.last_word

    def format_completion(self, item: CompletionItem) -> str:
        # bash replaces only what follows the last opening quotation mark, ":" or "=" of the word.
        text = os.environ.get("_WILLOWD_LINE", "")
        kept = _read(text.removesuffix(os.environ.get("_WILLOWD_REPLACED", "")))
        return f"{item.type},{_for_readline(item.value.removeprefix(kept.last_word), kept.open_quote)}"


class _Zsh(ZshComplete):
    """Completion for zsh, which quotes what it inserts and so can use click's own script."""

    def get_completion_args(self) -> tuple[list[str], str]:
        line = _read(os.environ["COMP_WORDS"])
        words, at = [*line.arguments, line.last_word, ""], int(os.environ["COMP_CWORD"]) - 1
        return words[:at], words[min(at, len(words) - 1)]


class _Fish(FishComplete):
    source_template = _FISH_SCRIPT

    def get_completion_args(self) -> tuple[list[str], str]:
        if not (text := os.environ.get("_WILLOWD_LINE")):
            return super().get_completion_args()
        line = _read(text, {'"': '"$\\', "'": "'\\"})
        return line.arguments, line.last_word
