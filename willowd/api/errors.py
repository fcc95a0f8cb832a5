"""The one exception of the Python API."""

from collections.abc import Iterator
from contextlib import contextmanager

from willowd.errors import FAILURES, NeedsConsent, explain

# For each field by which a request gets consent, this says how a program gives it.
_HOW_TO_CONSENT = {
    "pass_on_ok": "give pass_on=True to agree, or pass_on=False to leave that out",
    "two_way_ok": "give send_existing=True to agree, or join into an empty directory",
}


class Error(Exception):
    """A failure that the program or its user can fix. Its text names the cause and the next step."""


@contextmanager
def explained() -> Iterator[None]:
    """Turns the expected failures into `Error`. Keep the program's own code out of the block."""
    try:
        yield
    except NeedsConsent as error:
        step = _HOW_TO_CONSENT.get(error.field, "use the willowd command to agree")
        raise Error(f"{error}; {step}") from error
    except FAILURES as error:
        raise Error(explain(error)) from error
