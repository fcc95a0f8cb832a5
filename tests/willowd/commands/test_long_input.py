"""Messages shorten long input, and keep what the user must copy."""

import pytest
from click.testing import CliRunner

from willowd.cli.main import willowd
from willowd.errors import UserError, explain
from willowd.platform import shell

LONG = {"one word": "x" * 100_000, "words": "a b " * 2_000, "commands": "'willowd a' " * 10_000}


@pytest.mark.parametrize("kind", LONG)
def test_an_error_keeps_its_cause_and_next_step_around_long_input(kind):
    message = explain(UserError(f"there is no space '{LONG[kind]}'; choose one of: notes"))
    assert message.startswith("there is no space") and message.endswith("choose one of: notes")
    assert len(message) < 500


def test_what_is_to_be_copied_is_never_cut():
    path = "a directory/" * 300
    for whole in (
        shell.command("ls", path),
        shell.unmarked("join", "willowd1" + "a" * 50_000, "DIR"),
        "http://host/" + "a" * 2000,
    ):
        message = explain(UserError(f"{'x' * 5000} failed; go on with: {whole}"))
        assert message.endswith(whole) and len(message) < len(whole) + 200


@pytest.mark.parametrize("before", [[], ["status"], ["confirm", "notes", "--about"], ["group"]], ids=str)
@pytest.mark.parametrize("start", ["", "--"])
def test_a_usage_error_is_shortened(before, start):
    result = CliRunner().invoke(willowd, [*before, start + LONG["one word"]])
    assert (result.exit_code, "Usage:" in result.stderr, len(result.stderr) < 600) == (2, True, True)
