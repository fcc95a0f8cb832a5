"""Says which commands the page may call, and turns a call into a request."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from willowd.commands import registry
from willowd.commands.request import BadRequest, Request, WrongFields, read_fields
from willowd.formats.codes import looks_like_code
from willowd.webui.forms import JoinForm, ShareForm

_NO_SUCH_CALL = "that is no call of this page; load it again"

# The page may call only these commands, and must set exactly these fields. The others keep their defaults.
CALLS: dict[str, tuple[str, ...]] = {
    "status": (),
    "browse": ("target",),
    "conflicts": ("target",),
    "history": ("target",),
    "grants": ("target",),
    "share": ("directory", "target", "write", "expires"),
    "await share": ("code",),
    "withdraw": ("code",),
    "join": ("code", "directory", "peer"),
    "revoke": ("target", "receiver"),
    "resolve": ("target", "keep"),
    "restore": ("target", "version"),
}


def read_call(body: bytes) -> Request[Any]:
    """Decodes a JSON object that holds `command` and the fields that `CALLS` names for it.

    Raises `BadRequest` for anything else, and `UserError` if what the user typed cannot be used.
    """
    try:
        fields = json.loads(body)
        name = fields.pop("command")
        allowed = CALLS[name]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise BadRequest(_NO_SUCH_CALL) from None
    # A null would widen some requests, as from one space to all.
    if fields.keys() != set(allowed) or None in fields.values():
        raise BadRequest(_NO_SUCH_CALL)
    try:
        return _FORMS[name](fields) if name in _FORMS else read_fields(fields, registry.COMMANDS[name])
    except WrongFields:
        raise BadRequest(_NO_SUCH_CALL) from None


def _share(fields: Mapping[str, object]) -> Request[Any]:
    form = read_fields(fields, ShareForm)
    return registry.sharing.Share(form.write, form.lifetime(), form.absolute_directory(), form.target)


def _join(fields: Mapping[str, object]) -> Request[Any]:
    form = read_fields(fields, JoinForm)
    directory = form.empty_directory()
    if looks_like_code(form.code):
        return registry.sharing.Redeem(form.code, directory, parent=directory, peers=form.peers())
    return registry.spaces.Join(form.code, directory, name=None)


# The fields of these calls hold text as the user typed it.
_FORMS: dict[str, Callable[[Mapping[str, object]], Request[Any]]] = {"share": _share, "join": _join}
