"""Checks that the manual agrees with the code, and that its links and paths lead somewhere."""

import pathlib
import re

import pytest

from tests.support.reports import declared_reports
from willowd.cli.main import willowd
from willowd.config.settings import Settings

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PACKAGES = ("capabilities", "protocol", "store", "willowd")
SOURCE_DIRECTORIES = (*PACKAGES, ".ci", "bench", "docs", "examples", "tests")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def prose(page):
    """Returns the text of a page without its code blocks."""
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """Returns the anchors that GitHub gives to the headings of a page."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def is_source_path(text):
    directory, slash, _ = text.partition("/")
    return text.endswith(".py") or (slash == "/" and directory in SOURCE_DIRECTORIES)


def row_names(text):
    """Returns the first word of each table row that begins with code."""
    return set(re.findall(r"^\| `(\w+)", text, re.MULTILINE))


def test_every_test_that_the_docs_name_exists():
    named = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text("utf-8"))}
    source = "".join(file.read_text("utf-8") for file in ROOT.glob("tests/**/test_*.py"))
    assert named
    assert named - set(re.findall(r"def (test_\w+)", source)) == set()


def test_every_security_claim_names_a_test():
    rows = re.findall(r"^\| (?!Claim \|).*", prose(ROOT / "docs/design/security.md"), re.MULTILINE)
    assert rows
    assert [row for row in rows if "`test_" not in row] == []


def test_every_command_is_in_the_manual():
    listed = row_names(prose(ROOT / "docs/reference/commands.md"))
    assert set(willowd.commands) - listed == set()


def test_the_manual_lists_exactly_the_settings_that_exist():
    assert row_names(prose(ROOT / "docs/reference/settings.md")) == set(Settings.__struct_fields__)


def test_the_manual_lists_exactly_the_fields_of_each_json_report():
    text = prose(ROOT / "docs/reference/json.md")
    sections = re.findall(r"^### (\w+)\n([^#].*?)(?=^#|\Z)", text, re.MULTILINE | re.DOTALL)
    declared = {name: set(value.__struct_encode_fields__) for name, value in declared_reports().items()}
    assert declared
    assert {name: row_names(body) for name, body in sections} == declared


@each_page
def test_every_relative_link_and_anchor_resolves(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not resolves(link, page)] == []


@each_page
def test_every_source_path_exists_from_the_root(page):
    paths = filter(is_source_path, re.findall(r"`([\w./-]+)`", prose(page)))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_links_to_every_page():
    links = re.findall(r"\]\((docs/[^)#]+\.md)", prose(ROOT / "README.md"))
    assert {ROOT / link for link in links} == set(ROOT.glob("docs/**/*.md"))
