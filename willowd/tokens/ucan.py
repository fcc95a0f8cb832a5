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
# This prefix means CID version 1, raw bytes and SHA-256.
_CID_PREFIX = b"\x01\x55\x12\x20"


T = TypeVar("T")


class _Header(Struct, frozen=True):
    """The only JWT header that is accepted."""

    alg: Literal["EdDSA"]
    typ: Literal["JWT"]
    ucv: Literal["0.8.1"]


class _Payload(Struct, frozen=True):
    """A UCAN's claims, under the field names of the specification."""

    iss: str
    aud: str
    exp: float
    att: list[dict[str, Any]]
    prf: list[str]
    nbf: float | None = None
    nnc: str | None = None
    fct: list[Any] | None = None


class _Revocation(Struct, frozen=True):
    """The JSON body of a request to revoke a UCAN."""

    iss: str
    revoke: str
    challenge: str
    ucan: str | None = None


class Ucan(Struct, frozen=True):
    """A UCAN whose signature and proofs are verified. It may be expired or not yet valid."""

    step: Step
    payload: _Payload
    proofs: tuple["Ucan", ...]


def issue(key: SecretKey, resource: Resource, end: int, audience: bytes, nonce: bytes) -> tuple[str, bytes]:
    """Returns a UCAN that lets `audience` read `resource` until `end`, and its id."""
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
    """Verifies a UCAN that is valid now and addressed to this gateway, or raises `Refused`."""
    ucan = validate(text, now)
    if ucan.payload.aud != did_of(gateway):
        raise Refused("the UCAN is not addressed to this gateway")
    return Token(tuple(rights(ucan)))


def validate(text: str, now: int) -> Ucan:
    """Parses a UCAN, and raises `Refused` unless it is valid at `now`."""
    ucan = parse(text)
    start, end = _span(ucan)
    if not start <= to_unix_ns(now) / 10**9 < end:
        raise Refused("the UCAN has expired, or is not valid yet")
    return ucan


def parse(text: str, depth: int = 1) -> Ucan:
    """Verifies a UCAN and its proofs, or raises `Refused`. It does not check the current time."""
    if depth > MAX_DEPTH:
        raise Refused("the chain of proofs is too long")
    if len(parts := text.split(".")) != 3:
        raise Refused("a UCAN does not have three parts; proofs must be given whole, not by CID")
    _decode(from_base64(parts[0]), _Header)
    payload = _decode(from_base64(parts[1]), _Payload)
    issuer = key_of(payload.iss)
    key_of(payload.aud)  # This refuses an audience that is not a did:key.
    if not verifies(issuer, f"{parts[0]}.{parts[1]}".encode(), from_base64(parts[2])):
        raise Refused("a UCAN has a wrong signature")
    ucan = Ucan(Step(id_of(text), issuer), payload, tuple(parse(proof, depth + 1) for proof in payload.prf))
    start, end = _span(ucan)
    for proof in ucan.proofs:
        if proof.payload.aud != payload.iss:
            raise Refused("a proof is addressed to someone else")
        proof_start, proof_end = _span(proof)
        if start < proof_start or end > proof_end:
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
        _referenced(ucan, uri)  # This refuses a reference to a missing proof.
    return ucan


def rights(ucan: Ucan) -> list[Right]:
    """Returns one `Right` for each chain by which the UCAN claims to read a resource.

    A capability that is not understood gives no right.
    """
    inherited = {proof.step.id: rights(proof) for proof in ucan.proofs}
    found: dict[Right, None] = {}
    for attenuation in ucan.payload.att:
        uri, ability = attenuation["with"], attenuation["can"].casefold()
        if len(attenuation) > 2:  # Any further field is a condition that the gateway cannot enforce.
            continue
        chains = []
        if ability == "ucan/delegate":
            chains = [right for proof in _referenced(ucan, uri) for right in inherited[proof.step.id]]
        elif ability in (READ.casefold(), "*") and (resource := parse_resource(uri)):
            covering = (r for some in inherited.values() for r in some if r.resource.contains(resource))
            chains = [
                Right(key_of(ucan.payload.iss), resource, ()),
                *(replace(r, resource=resource) for r in covering),
            ]
        found |= dict.fromkeys(replace(chain, steps=(*chain.steps, ucan.step)) for chain in chains)
        if len(found) > MAX_RIGHTS:
            raise Refused("the UCAN holds too many capabilities")
    return list(found)


def id_of(text: str) -> bytes:
    """Returns the UCAN's CID as bytes."""
    return _CID_PREFIX + hashlib.sha256(text.encode(errors="replace")).digest()


def read_revocation(body: bytes) -> tuple[Step, str | None]:
    """Verifies a revocation request, or raises `Refused`.

    Returns a `Step` with the revoked id and the revoker's key, and the UCAN that was attached, if any.
    """
    revocation = _decode(body, _Revocation)
    if not re.fullmatch("bafkrei[a-h][a-z2-7]{51}", revocation.revoke):
        raise Refused("'revoke' must be a CID of version 1, of raw bytes, by SHA-256, in base32")
    signer = key_of(revocation.iss)
    challenge = revocation.challenge.rstrip("=").replace("+", "-").replace("/", "_")
    if not verifies(signer, f"REVOKE:{revocation.revoke}".encode(), from_base64(challenge)):
        raise Refused("the revocation has a wrong signature")
    return Step(base64.b32decode(revocation.revoke[1:] + "======", casefold=True), signer), revocation.ucan


def _referenced(ucan: Ucan, uri: str) -> tuple[Ucan, ...]:
    """Returns the proofs that a "prf:" URI selects, and none for any other URI."""
    scheme, _, selector = uri.partition(":")
    if scheme.lower() != "prf":
        return ()
    if selector == "*":
        return ucan.proofs
    if not re.fullmatch("[0-9]{1,4}", selector) or int(selector) >= len(ucan.proofs):
        raise Refused("a capability refers to a proof that is not there")
    return (ucan.proofs[int(selector)],)


def _span(ucan: Ucan) -> tuple[float, float]:
    """Returns the start and the end of the UCAN's validity, in Unix seconds."""
    start = -math.inf if ucan.payload.nbf is None else ucan.payload.nbf
    return start, ucan.payload.exp


def _decode(data: bytes, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(data, type=shape)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        raise Refused("a field is missing or wrong; it must be UCAN 0.8.1, signed with EdDSA") from None
