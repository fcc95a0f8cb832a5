import pathlib
import re

from willowd.cli.main import willowd

ROOT = pathlib.Path(__file__).parents[1]


def test_every_test_that_the_docs_name_exists():
    named = {
        name for page in ROOT.glob("docs/*/*.md") for name in re.findall(r"`(test_\w+)`", page.read_text())
    }
    source = "".join(file.read_text() for file in ROOT.glob("tests/**/test_*.py"))
    assert named
    assert named - set(re.findall(r"def (test_\w+)", source)) == set()


def test_every_command_is_in_the_manual():
    listed = re.findall(r"^\| `([a-z]+)", (ROOT / "docs/reference/commands.md").read_text(), re.MULTILINE)
    assert set(willowd.commands) - set(listed) == set()
