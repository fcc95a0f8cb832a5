"""Calls into the Biscuit library.

Run as a program, this module checks one token's conditions in a process that can be killed.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any

import biscuit_auth

from willowd.platform.process import limit_resources

ED25519: Any = biscuit_auth.Algorithm.Ed25519

# The library's default of one millisecond refuses good tokens on a busy machine.
_MAX_TIME = timedelta(seconds=5)
_MAX_FACTS = 1000
_MAX_ITERATIONS = 100
_MAX_MEMORY = 512 * 1024 * 1024
# This ends the check even if the daemon is killed meanwhile.
_MAX_CPU_SECONDS = 60
_POLICY = 'resource({path}); operation("read"); time({now}); allow if true;'


def verified(data: bytes, issuer: bytes) -> biscuit_auth.Biscuit | None:
    """Returns the parsed token, or None if it is malformed or `issuer` did not sign it."""
    with _failing_quietly():
        return biscuit_auth.Biscuit.from_bytes(data, biscuit_auth.PublicKey.from_bytes(issuer, ED25519))
    return None


def authority(token: biscuit_auth.Biscuit) -> str:
    """Returns the Datalog source of the token's first block, or an empty string if that fails."""
    with _failing_quietly():
        return str(token.block_source(0))
    return ""


def evaluate(
    token: biscuit_auth.Biscuit, rights: Sequence[str], paths: Sequence[str], seconds: int
) -> list[bool]:
    """Returns, for each path, whether the token allows reading it at the Unix time `seconds`."""
    return [_allows(token, rights, path, datetime.fromtimestamp(seconds, UTC)) for path in paths]


def _allows(token: biscuit_auth.Biscuit, rights: Sequence[str], path: str, now: datetime) -> bool:
    builder: Any = biscuit_auth.AuthorizerBuilder(_POLICY, {"path": path, "now": now})
    # The rights were parsed from Datalog source in which strings are not escaped, so a crafted string could
    # fake one. Each is therefore checked against the token's real facts.
    for right in rights:
        builder.add_code('check if right({right}, "read");', {"right": right})
    limits = builder.limits()
    limits.max_time, limits.max_facts, limits.max_iterations = _MAX_TIME, _MAX_FACTS, _MAX_ITERATIONS
    builder.set_limits(limits)
    with _failing_quietly():
        builder.build(token).authorize()
        return True
    return False


@contextmanager
def _failing_quietly() -> Iterator[None]:
    """Suppresses every error from the library.

    Its errors have no common base class, and a Rust panic is not an `Exception`.
    """
    try:
        yield
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise


def main() -> None:
    limit_resources(_MAX_CPU_SECONDS, _MAX_MEMORY)
    data, issuer, *question = json.load(sys.stdin)
    token = verified(bytes.fromhex(data), bytes.fromhex(issuer))
    assert token is not None
    json.dump(evaluate(token, *question), sys.stdout)


if __name__ == "__main__":
    main()
