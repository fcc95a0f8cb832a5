"""Warnings of lines in an ignore file that are surely not meant as git reads them."""

import pytest

from willowd.folders.rules import MAX_WARNINGS, Rules

MISTAKES = {
    "ends in a backslash": ["private\\"],
    "'./'": ["./secret.env", "!./keep", ".\\secret.env"],
    "'..'": ["../secret", "a/../b"],
    "in quotes": [
        '"my diary.txt"',
        "'a'",
        "\u201ca b\u201d",
        "\u2018a\u2019",
        '"private"/',
        '"a.env",',
        "`a`",
    ],
    "(?i)": ["(?i)secret", "!(?i)a", "(?i)(?d)a"],
    "(?d)": ["(?d).DS_Store"],
    "#include": ["#include more-patterns.txt", "#include .stglobalignore"],
    "starts with '//'": ["// a comment", "//secret"],
    "between slashes": ["a//b", "a/./b", "private/."],
    "backslash between": [
        "private\\keys",
        "private\\*",
        "config\\.env",
        "a\\\u00e9t\u00e9",
        "\\private",
        "a\\reports",
    ],
    "whole path": ["C:\\Users\\al\\x", "d:/x", "~/notes/x", "$HOME/x", "/home/al/notes/x", "\\\\nas\\x"],
    "comment at its end": ["a.env # keys", "a.env #keys", "a.env\t# keys", "a.env  #1", "a.env // keys"],
    "starts with a blank": ["  a.env", "\ta.env", "! keep", "\u200ba.env", "\u00a0a.env"],
    "ends in a tab": ["a.env\t", "a.env\u00a0", "a.env\u200b", "a.env\t "],
    "braces": ["*.{key,pem}"],
    "as a list": ["*.key, *.pem", "*.key *.pem", "*.key;*.pem", "a.env,", "a.env, b.env"],
    "bullet": ["- a.env", "\u2022 a.env"],
    "regular expression": ["^secret", ".*\\.env$"],
}
MEANT = r"""
# A comment, with "quotes", C:\paths and // slashes
#include <stdio.h>
#include everything below
#include/
  # indented
/build/
/home/
/home/index.html
/home/*/.cache
/media/uploads/large
!.vscode/settings.json
**/node_modules/**
*.py[cod]
*$py.class
*.py,cover
*,v
*~
~$*.doc*
~/
.#*
\#*\#
\!important
*\.pyc
Thumbs\.db
.\#*
My\ Documents
\[draft\]*
[Dd]ebug/
$RECYCLE.BIN/
Network Trash Folder
Track #1.mp3
C# notes
Bob's files
'90s music
* 2.*
*.*
.*
..?*
{{name}}/
*- [Bb]ackup ([0-9]).rdl
Report, final.docx
Icon\r\r
back\\slash
""".splitlines()


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_named_with_its_line_and_its_cause(cause):
    for line in MISTAKES[cause]:
        warning = Rules(f"*.log\n{line}\n".encode()).warning() or ""
        assert "line 2 " in warning and cause in warning, line


def test_lines_that_mean_what_they_say_get_no_warning():
    lines = [*MEANT, "Icon[\r]", "Icon\r\r", "\t", "a.env  ", "trailing\\ "]
    assert [line for line in lines if Rules(line.encode()).warning()] == []


def test_a_rule_that_starts_with_the_folders_own_directory_is_a_whole_path():
    rules = Rules(b"/srv/notes/secret\n/data/secret")
    assert "line 1 that is a whole path" in rules.warning(b"/srv/notes")
    assert rules.warning(b"/srv/note") is rules.warning(b"/data") is None


def test_only_the_first_mistakes_are_named():
    warning = Rules(b"./a\n" * 1000).warning()
    assert (warning.count("in line"), warning.endswith("mistakes too")) == (MAX_WARNINGS, True)


def test_status_warns_until_the_line_is_mended_and_the_rule_keeps_gits_meaning(world):
    alice = world.owner({"sub/.willowignore": '"a"\n./b\n', "sub/a": "", "sub/b": ""})
    assert alice.ls() == ["sub/.willowignore", "sub/a", "sub/b"]
    for text, lines in (('"a"\n./b\n', [1, 2]), ("a\n./b\n", [2]), ("a\n/b\n", [])):
        alice.write("sub/.willowignore", text)
        alice.hint(alice.space.folders[0], [(b"sub", b".willowignore")])
        alice.work()  # The earlier rules last for a moment.
        message = alice.problems().get("sub/.willowignore", "")
        assert [number for number in (1, 2) if f"line {number}" in message] == lines


@pytest.mark.posix("paths that start with a slash")
def test_status_warns_of_a_path_that_was_pasted_whole(world):
    alice = world.owner()
    alice.write(".willowignore", f"{alice.folder}/secret")
    alice.scan()
    assert "whole path" in alice.problems()[".willowignore"]


def test_status_warns_of_an_ignore_file_to_which_an_editor_has_added_an_ending(world):
    alice = world.owner({".willowignore.txt": "secret"})
    assert "is not read as rules" in alice.problems()[".willowignore.txt"]
    (alice.folder / ".willowignore.txt").rename(alice.folder / ".willowignore")
    alice.scan()
    assert not alice.problems()
