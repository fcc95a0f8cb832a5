"""UCAN 0.8.1, as a bearer token."""

import base64
import hashlib
import math
import re
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from capabilities.keys import SecretKey, verifies
from capabilities.timestamps import to_unix_ns
from willowd.tokens.base import (
    Refused,
    Resource,
    Right,
    Step,
    Token,
    did_of,
    from_base64,
    key_of,
    parse_resource,
    to_base64,
)

MAX_DEPTH = 8
MAX_RIGHTS = 64
READ = "willowd/READ"

_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]*:\S*")
_ABILITY = re.compile(r"\*|[^/\s]+(/[^/\s]+)+")
# Version 1, raw bytes, SHA-256.
_CID_PREFIX = b"\x01\x55\x12\x20"


T = TypeVar("T")


class _Header(Struct, frozen=True):
    alg: Literal["EdDSA"]
    typ: Literal["JWT"]
    ucv: Literal["0.8.1"]


class _Payload(Struct, frozen=True):
    iss: str
    aud: str
    exp: float
    att: list[dict[str, Any]]
    prf: list[str]
    nbf: float | None = None
    nnc: str | None = None
    fct: list[Any] | None = None


class _Revocation(Struct, frozen=True):
    iss: str
    revoke: str
    challenge: str
    ucan: str | None = None


class Ucan(Struct, frozen=True):
    """Valid in itself, with all its proofs."""

    step: Step
    payload: _Payload
    proofs: tuple["Ucan", ...]


def issue(key: SecretKey, resource: Resource, end: int, audience: bytes, nonce: bytes) -> tuple[str, bytes]:
    """With its id."""
    att = [{"with": str(resource), "can": READ}]
    payload = _Payload(
        did_of(key.public), did_of(audience), to_unix_ns(end) // 10**9, att, [], nnc=to_base64(nonce)
    )
    fields = {name: value for name, value in msgspec.structs.asdict(payload).items() if value is not None}
    signed = ".".join(
        to_base64(msgspec.json.encode(part)) for part in (_Header("EdDSA", "JWT", "0.8.1"), fields)
    )
    text = f"{signed}.{to_base64(key.sign(signed.encode()))}"
    return text, id_of(text)


def read(text: str, gateway: bytes, now: int) -> Token:
    ucan = validate(text, now)
    if ucan.payload.aud != did_of(gateway):
        raise Refused("the UCAN is not addressed to this gateway")
    return Token(tuple(rights(ucan)))


def validate(text: str, now: int) -> Ucan:
    ucan = parse(text)
    start, end = _span(ucan)
    if not start <= to_unix_ns(now) / 10**9 < end:
        raise Refused("the UCAN has expired, or is not valid yet")
    return ucan


def parse(text: str, depth: int = 1) -> Ucan:
    """Checks all but the present time."""
    if depth > MAX_DEPTH:
        raise Refused("the chain of proofs is too long")
    if len(parts := text.split(".")) != 3:
        raise Refused("a UCAN does not have three parts; proofs must be given whole, not by CID")
    _decode(from_base64(parts[0]), _Header)
    payload = _decode(from_base64(parts[1]), _Payload)
    issuer, _ = key_of(payload.iss), key_of(payload.aud)
    if not verifies(issuer, f"{parts[0]}.{parts[1]}".encode(), from_base64(parts[2])):
        raise Refused("a UCAN has a wrong signature")
    ucan = Ucan(Step(id_of(text), issuer), payload, tuple(parse(proof, depth + 1) for proof in payload.prf))
    for proof in ucan.proofs:
        if proof.payload.aud != payload.iss:
            raise Refused("a proof is addressed to someone else")
        if _span(proof)[0] > _span(ucan)[0] or _span(proof)[1] < _span(ucan)[1]:
            raise Refused("a UCAN starts before its proof, or outlasts it")
    for attenuation in payload.att:
        uri, ability = attenuation.get("with"), attenuation.get("can")
        if not (
            isinstance(uri, str)
            and _URI.fullmatch(uri)
            and isinstance(ability, str)
            and _ABILITY.fullmatch(ability)
        ):
            raise Refused("a capability lacks a URI or an ability")
        _referenced(ucan, uri)
    return ucan


def rights(ucan: Ucan) -> list[Right]:
    """Each way in which it comes by something that it may read. What is not understood gives nothing."""
    inherited = {proof.step.id: rights(proof) for proof in ucan.proofs}
    found: dict[Right, None] = {}
    for attenuation in ucan.payload.att:
        uri, ability = attenuation["with"], attenuation["can"].casefold()
        if len(attenuation) > 2:  # a condition that cannot be kept
            continue
        ways = []
        if ability == "ucan/delegate":
            ways = [right for proof in _referenced(ucan, uri) for right in inherited[proof.step.id]]
        elif ability in (READ.casefold(), "*") and (resource := parse_resource(uri)):
            covering = (r for some in inherited.values() for r in some if r.resource.contains(resource))
            ways = [
                Right(key_of(ucan.payload.iss), resource, ()),
                *(replace(r, resource=resource) for r in covering),
            ]
        found |= dict.fromkeys(replace(way, steps=(*way.steps, ucan.step)) for way in ways)
        if len(found) > MAX_RIGHTS:
            raise Refused("the UCAN holds too many capabilities")
    return list(found)


def id_of(text: str) -> bytes:
    """Its CID, as bytes."""
    return _CID_PREFIX + hashlib.sha256(text.encode(errors="replace")).digest()


def read_revocation(body: bytes) -> tuple[Step, str | None]:
    """What is revoked and by whom, and the UCAN that came with it."""
    revocation = _decode(body, _Revocation)
    if not re.fullmatch("bafkrei[a-h][a-z2-7]{51}", revocation.revoke):
        raise Refused("'revoke' must be a CID of version 1, of raw bytes, by SHA-256, in base32")
    signer, challenge = (
        key_of(revocation.iss),
        revocation.challenge.rstrip("=").replace("+", "-").replace("/", "_"),
    )
    if not verifies(signer, f"REVOKE:{revocation.revoke}".encode(), from_base64(challenge)):
        raise Refused("the revocation has a wrong signature")
    return Step(base64.b32decode(revocation.revoke[1:] + "======", casefold=True), signer), revocation.ucan


def _referenced(ucan: Ucan, uri: str) -> tuple[Ucan, ...]:
    scheme, _, selector = uri.partition(":")
    if scheme.lower() != "prf" or selector == "*":
        return ucan.proofs if scheme.lower() == "prf" else ()
    if not re.fullmatch("[0-9]{1,4}", selector) or int(selector) >= len(ucan.proofs):
        raise Refused("a capability refers to a proof that is not there")
    return (ucan.proofs[int(selector)],)


def _span(ucan: Ucan) -> tuple[float, float]:
    return -math.inf if ucan.payload.nbf is None else ucan.payload.nbf, ucan.payload.exp


def _decode(data: bytes, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(data, type=shape)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        raise Refused("a field is missing or wrong; it must be UCAN 0.8.1, signed with EdDSA") from None
