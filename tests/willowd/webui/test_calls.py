"""What the page may call."""

import json
import os
import sys

import msgspec
import pytest

from willowd.commands import problems, registry
from willowd.commands.registry import COMMANDS
from willowd.commands.request import BadRequest, Request
from willowd.errors import NeedsConsent, UserError
from willowd.webui.calls import CALLS, read_call

NEW_DIRECTORY = os.path.realpath("/no/such/directory")
CODE = "7-maple-otter-cloud"

# This is everything that the page may do. It is written out so that giving the page more is a visible step.
SPACE, FILE, ROWS = {"target": "notes"}, {"target": "notes/a"}, {"target": "notes", "window": {}}
NESTED = {"pass_on_ok": False, "own_only": False}
RECOVERY_FILE = {"file": NEW_DIRECTORY, "passphrase": ""}
PAGE_CALLS = {
    "status": {},
    "browse": SPACE | {"start": 0, "find": ""},
    "cat": FILE,
    "list directory": {"directory": "~", "with_files": False},
    "make directory": {"directory": NEW_DIRECTORY, "name": "a"},
    "conflicts": ROWS,
    "compare": FILE,
    "resolve": FILE | {"keep": "a"},
    "keep-both": FILE,
    "merge": FILE,
    "history": ROWS,
    "cat-version": FILE | {"version": 1},
    "restore": FILE | {"version": 1, "at": "yesterday", "to": NEW_DIRECTORY, "refill_ok": False},
    "share": SPACE | {"directory": "", "write": False, "expires": "7d"} | NESTED,
    "await share": {"code": CODE},
    "withdraw": {"code": CODE},
    "join": {"code": CODE, "directory": NEW_DIRECTORY, "inside": False, "peer": "", "two_way_ok": False},
    "grants": SPACE,
    "revoke": SPACE | {"receiver": "bob", "force": False},
    "link": SPACE | {"expires": "7d", "label": ""},
    "offer-gateway": SPACE,
    "show link": SPACE | {"name": "a"},
    "log": ROWS,
    "preview unshare": SPACE,
    "unshare": SPACE,
    "preview leave": SPACE,
    "leave": SPACE,
    "recovery": SPACE | {"directory": NEW_DIRECTORY, "name": "a", "passphrase": ""},
    "listed grants": RECOVERY_FILE,
    "recover": RECOVERY_FILE | {"keep": [], "drop": []},
    "relocate": {"directory": NEW_DIRECTORY, "force": False},
    "confirm": SPACE | {"undo": True, "path": "", "about": "deletions"},
    "ls set aside": ROWS | {"author": "bob"},
    "cat set aside": FILE | {"author": "bob"},
    "accept": SPACE | {"author": "bob", "dismiss": False},
    "local-changes": ROWS,
    "revert": SPACE,
    "only": SPACE | {"paths": []},
    "rm": FILE | {"recursive": False},
    "grant": SPACE | {"receiver": "bob", "write": False, "lifetime": 1, "mirror": False} | NESTED,
    "contacts": {},
    "contact": {"name": "bob", "party": "an id"},
    "forget": {"name": "bob"},
    "pause": SPACE,
    "resume": SPACE,
    "list-settings": {},
    "set-setting": {"key": "name", "value": "a"},
    "unset-setting": {"key": "name"},
}
MAY_BE_NULL = {
    "restore": {"version", "at", "to"},
    "ls set aside": {"author"},
    "accept": {"author"},
    "grant": {"lifetime"},
    "pause": {"target"},
    "resume": {"target"},
}


def from_page(command, fields):
    return read_call(json.dumps({"command": command, **fields}).encode()).request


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
        for wrong in ([value], 1.5, True if type(value) is int else 1):
            assert_refused(name, fields | {field: wrong})
        if field in MAY_BE_NULL.get(name, ()):
            from_page(name, fields | {field: None})
        else:
            assert_refused(name, fields | {field: None})


def test_the_page_may_send_every_request_that_a_problem_offers():
    registry.import_handlers()
    sources = [vars(module) for name, module in sys.modules.items() if name.startswith("willowd.commands.")]
    offered = {
        kind
        for kind in COMMANDS.values()
        for names in sources
        if names.get("action") is problems.action and names.get(kind.__name__) is kind
    }
    assert len(offered) > 10
    # The page asks for the fields of a recovery itself.
    for kind in offered - {registry.recovery.Recover}:
        fields = set(kind.__struct_fields__) - {"working_directory"}
        assert fields == PAGE_CALLS[kind.command].keys() - {"window"}, kind


@pytest.mark.parametrize(
    "body", [b"", b"[]", b'"status"', b'{"command": []}', b"\xff", b"[" * 100_000], ids=len
)
def test_the_page_is_refused_what_is_not_a_call(body):
    with pytest.raises(BadRequest):
        read_call(body)


def test_the_forms_of_the_page_become_requests():
    share, join = PAGE_CALLS["share"], PAGE_CALLS["join"]
    assert from_page("share", share) == registry.sharing.Share(False, 7 * 86400 * 10**6, target="notes")
    assert from_page("join", join | {"peer": "127.0.0.1:1"}) == registry.sharing.Redeem(
        CODE, NEW_DIRECTORY, NEW_DIRECTORY, peers=[("127.0.0.1", 1)]
    )
    assert from_page("join", join | {"inside": True}) == registry.sharing.Redeem(CODE, None, NEW_DIRECTORY)
    with pytest.raises(BadRequest, match="no length of time"):
        from_page("share", share | {"expires": "soon"})


@pytest.mark.parametrize("typed", ["relative", "~\0", "/\0", "/" + "a" * 40_000], ids=len)
def test_a_path_on_disk_must_be_whole(typed):
    for name, fields in PAGE_CALLS.items():
        for field in fields.keys() & {"directory", "file", "to"}:
            with pytest.raises(UserError, match="whole path"):
                from_page(name, fields | {field: typed} | ({"target": ""} if name == "share" else {}))


def test_a_two_way_ticket_sends_no_files_unasked(world):
    alice, bob = world.owner(), world.node("bob")
    bob.write("notes/private", "mine")
    folder = os.path.realpath(bob.folder)
    join = PAGE_CALLS["join"] | {"code": alice.grant("notes", bob, write=True), "directory": folder}
    with pytest.raises(NeedsConsent, match="both ways") as refusal:
        from_page("join", join)
    assert from_page("join", join | {refusal.value.field: True}).directory == folder
    assert from_page("join", join | {"inside": True}).directory == os.path.join(folder, "notes-2")
