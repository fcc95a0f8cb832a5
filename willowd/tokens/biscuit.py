"""Biscuit tokens, which links carry."""

import json
import re
import subprocess
import sys
import threading
from collections.abc import Sequence
from weakref import WeakValueDictionary

import biscuit_auth

from capabilities.keys import SecretKey
from capabilities.timestamps import to_unix_ns
from willowd.formats.text import date_of
from willowd.tokens import datalog
from willowd.tokens.base import Busy, Refused, Resource, Right, Step, Token, key_of, parse_resource

MAX_BLOCKS = 16
# For the conditions that someone else has written, and a thousand paths.
EVALUATION_SECONDS = 10

# One evaluation at a time for all that is made from one token, so that its holder delays nobody else.
_turns: WeakValueDictionary[bytes, threading.Semaphore] = WeakValueDictionary()
_WAIT_SECONDS = 2
_DID = re.compile(rb"did:key:z6Mk[1-9A-HJ-NP-Za-km-z]{44}")
_RIGHT = re.compile(r'^right\("([^"]*)", "read"\);$', re.MULTILINE)


def issue(key: SecretKey, resource: Resource, end: int) -> tuple[str, bytes]:
    """With its revocation id."""
    builder = biscuit_auth.BiscuitBuilder(
        'right({resource}, "read"); check if time($time), $time < {end};',
        {"resource": str(resource), "end": date_of(end)},
    )
    token = builder.build(biscuit_auth.PrivateKey.from_bytes(key.seed, datalog.ED25519))
    return token.to_base64().rstrip("="), bytes.fromhex(token.revocation_ids[0])


def read(data: bytes, gateway: bytes, now: int) -> Token:
    # Any issuer but the gateway names itself in the token.
    issuers = [gateway, *(key_of(found.decode()) for found in _DID.findall(data)[:2])]
    signed = next(((issuer, token) for issuer in issuers if (token := datalog.verified(data, issuer))), None)
    if signed is None:
        raise Refused("the token is cut off or altered, or is for another gateway")
    issuer, token = signed
    if token.block_count() > MAX_BLOCKS:
        raise Refused("the token has too many blocks")
    steps = tuple(Step(bytes.fromhex(revocation_id)) for revocation_id in token.revocation_ids)
    uris = _RIGHT.findall(datalog.authority(token))
    resources = list(filter(None, map(parse_resource, uris)))
    if not resources:
        raise Refused("the token names nothing that it gives the right to read")
    seconds = to_unix_ns(now) // 10**9

    def allows(paths: Sequence[str]) -> list[bool]:
        if issuer == gateway and len(steps) == 1:
            return datalog.evaluate(token, uris, paths, seconds)
        return _evaluate_apart(steps[0].id, [data.hex(), issuer.hex(), uris, paths, seconds])

    return Token(tuple(Right(issuer, resource, steps) for resource in resources), allows)


def _evaluate_apart(root: bytes, request: list[object]) -> list[bool]:
    """The library looks at its limits only between checks, and holds the interpreter meanwhile."""
    if not (turn := _turns.setdefault(root, threading.Semaphore())).acquire(timeout=_WAIT_SECONDS):
        raise Busy("the gateway is busy with this token")
    try:
        command = [sys.executable, "-P", "-m", datalog.__name__]
        done = subprocess.run(
            command,
            input=json.dumps(request).encode(),
            capture_output=True,
            timeout=EVALUATION_SECONDS,
            check=True,
        )
    except subprocess.SubprocessError:
        raise Refused("the token's conditions take too long to check") from None
    finally:
        turn.release()
    return list(json.loads(done.stdout))
