"""Turns a call from the page into a request, as far as the command's `web` allows."""

import json
from typing import Any

from willowd.commands.registry import COMMANDS
from willowd.commands.request import BadRequest, Request, WrongFields

_NO_SUCH_CALL = "that is no call of this page; load it again"


def read_call(body: bytes) -> Request[Any]:
    """Decodes a JSON object that holds `command` and the fields that the command's `web` names.

    Raises `BadRequest` for anything else, and `UserError` if what the user typed cannot be used.
    """
    try:
        fields = json.loads(body)
        entry = COMMANDS[fields.pop("command")]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise BadRequest(_NO_SUCH_CALL) from None
    # A null would widen some requests, as from one space to all.
    if entry.web is None or fields.keys() != set(entry.web) or None in fields.values():
        raise BadRequest(_NO_SUCH_CALL)
    try:
        return entry.from_page(fields)
    except WrongFields:
        raise BadRequest(_NO_SUCH_CALL) from None
