"""What the page may call."""

import json
import os

import msgspec
import pytest

from willowd.commands import registry
from willowd.commands.registry import COMMANDS
from willowd.commands.request import BadRequest, Request
from willowd.errors import UserError
from willowd.webui.calls import CALLS, read_call

NEW_DIRECTORY = os.path.realpath("/no/such/directory")
CODE = "7-maple-otter-cloud"

# This is everything that the page may do. It is written out so that giving the page more is a visible step.
PAGE_CALLS = {
    "status": {},
    "browse": {"target": "notes"},
    "conflicts": {"target": "notes"},
    "history": {"target": "notes"},
    "grants": {"target": "notes"},
    "share": {"directory": "", "target": "notes", "write": False, "expires": "7d"},
    "await share": {"code": CODE},
    "withdraw": {"code": CODE},
    "join": {"code": CODE, "directory": NEW_DIRECTORY, "peer": ""},
    "revoke": {"target": "notes", "receiver": "bob"},
    "resolve": {"target": "notes/a", "keep": "a"},
    "restore": {"target": "notes/a", "version": 1},
}


def from_page(command, fields):
    return read_call(json.dumps({"command": command, **fields}).encode())


def assert_refused(command, fields):
    with pytest.raises(BadRequest, match="no call of this page"):
        from_page(command, fields)


def valid_value(field):
    """Returns a value of the field's type, so that only `CALLS` can be the reason for refusing it."""
    for value in ("notes", True, 1, [], "biscuit", "drive", "sign"):
        try:
            msgspec.convert(value, field.type)
        except msgspec.ValidationError:
            continue
        return value
    raise AssertionError(f"add a value for {field.type}")


def test_the_page_is_refused_every_command_that_is_not_listed():
    assert CALLS.keys() == PAGE_CALLS.keys()
    for name in COMMANDS.keys() - PAGE_CALLS.keys():
        fields = {field.name: valid_value(field) for field in msgspec.structs.fields(COMMANDS[name])}
        assert_refused(name, fields)
        assert_refused(name, {})
    assert_refused("no such command", {})


@pytest.mark.parametrize(("name", "fields"), PAGE_CALLS.items())
def test_the_page_must_set_exactly_the_fields_that_are_listed(name, fields):
    assert isinstance(from_page(name, fields), Request)
    for field in msgspec.structs.fields(COMMANDS[name]):
        if field.name not in fields:
            assert_refused(name, fields | {field.name: valid_value(field)})
    assert_refused(name, fields | {"unknown": 1})
    for field, value in fields.items():
        assert_refused(name, {other: fields[other] for other in fields if other != field})
        for wrong in (None, [value], 1.5, True if type(value) is int else 1):
            assert_refused(name, fields | {field: wrong})


@pytest.mark.parametrize(
    "body", [b"", b"[]", b'"status"', b'{"command": []}', b"\xff", b"[" * 100_000], ids=len
)
def test_the_page_is_refused_what_is_not_a_call(body):
    with pytest.raises(BadRequest):
        read_call(body)


def test_the_forms_of_the_page_become_requests(tmp_path):
    share, join = PAGE_CALLS["share"], PAGE_CALLS["join"]
    assert from_page("share", share) == registry.sharing.Share(False, 7 * 86400 * 10**6, target="notes")
    assert from_page("join", join | {"peer": "127.0.0.1:1"}) == registry.sharing.Redeem(
        CODE, NEW_DIRECTORY, NEW_DIRECTORY, peers=[("127.0.0.1", 1)]
    )
    assert from_page("join", join | {"code": "ticket"}) == registry.spaces.Join("ticket", NEW_DIRECTORY, None)
    with pytest.raises(BadRequest, match="no length of time"):
        from_page("share", share | {"expires": "soon"})
    (tmp_path / "private").touch()
    with pytest.raises(UserError, match="holds files"):
        from_page("join", join | {"directory": str(tmp_path)})
