"""CACAO: a Sign-In with Solana message and its signature, in DAG-CBOR."""

import re
from collections.abc import Collection
from datetime import datetime
from typing import Annotated, Literal

import msgspec
from msgspec import Struct

from capabilities import cbor
from capabilities.errors import Malformed
from capabilities.keys import digest, verifies
from capabilities.timestamps import to_unix_ns
from willowd.tokens.base import Refused, Right, Step, Token, did_of, from_base58, parse_resource

# The signer's clock may run this far ahead.
_SKEW_SECONDS = 300
# A line break would let a bearer split the signed text into different fields.
_Line = Annotated[str, msgspec.Meta(pattern=r"\A[^\r\n]*\Z")]
_ISSUER = re.compile(r"did:pkh:solana:([-\w]{1,64}):(\w+)", re.ASCII)
_TIME = re.compile(r"\d{4}-\d\d-\d\d[Tt]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)", re.ASCII)


class _Header(Struct, frozen=True):
    """A CACAO's header, which names the type of its payload."""

    t: Literal["caip122"]


class _Payload(Struct, frozen=True, forbid_unknown_fields=True, rename="camel"):
    """The fields of the Sign-In with Solana message."""

    domain: _Line
    iss: _Line
    aud: _Line
    version: Literal["1"]
    nonce: _Line
    iat: _Line
    nbf: _Line | None = None
    exp: _Line | None = None
    statement: _Line | None = None
    request_id: _Line | None = None
    resources: tuple[_Line, ...] = ()


class _Signature(Struct, frozen=True):
    """A CACAO's signature type, and the signature as bytes or base58 text."""

    t: Literal["solana:ed25519"]
    s: object


class _Cacao(Struct, frozen=True):
    """A CACAO's header, payload and signature, under the field names of CAIP-74."""

    h: _Header
    p: _Payload
    s: _Signature


def is_cacao(data: bytes) -> bool:
    """Returns True if the data begins as a small CBOR map, which a CACAO does and a Biscuit never does."""
    return b"\xa0" <= data[:1] <= b"\xa7"


def read(data: bytes, gateway: bytes, domains: Collection[str], now: int) -> Token:
    """Verifies a CACAO's signature, audience, domain and times, or raises `Refused`."""
    payload, step = _verify(data)
    seconds = to_unix_ns(now) / 10**9
    if payload.aud != did_of(gateway):
        raise Refused("the CACAO is not addressed to this gateway")
    if payload.domain.lower() not in domains:
        raise Refused("the CACAO is for another domain")
    if _time(payload.iat) > seconds + _SKEW_SECONDS or (payload.nbf and _time(payload.nbf) > seconds):
        raise Refused("the CACAO is not valid yet")
    if payload.exp and _time(payload.exp) <= seconds:
        raise Refused("the CACAO has expired")
    assert step.signer is not None
    resources = filter(None, map(parse_resource, payload.resources))
    return Token(tuple(Right(step.signer, resource, (step,)) for resource in resources))


def id_of(data: bytes) -> bytes:
    """Returns the id by which a CACAO is revoked. Raises `Refused` if it is malformed or wrongly signed."""
    return _verify(data)[1].id


def _verify(data: bytes) -> tuple[_Payload, Step]:
    try:
        cacao = msgspec.convert(cbor.plain(data), _Cacao)
    except (Malformed, msgspec.ValidationError):
        raise Refused("a field is missing or wrong; it must be a CACAO of Sign-In with Solana") from None
    payload, signature = cacao.p, cacao.s.s
    if (issuer := _ISSUER.fullmatch(payload.iss)) is None:
        raise Refused("the CACAO's issuer is not a did:pkh of Solana")
    chain, address = issuer.groups()
    message = _message(payload, chain, address)
    key = from_base58(address)
    if isinstance(signature, str):
        signature = from_base58(signature)
    if not isinstance(signature, bytes) or not verifies(key, message, signature):
        raise Refused("the CACAO has a wrong signature")
    return payload, Step(digest(message), key)


def _message(payload: _Payload, chain: str, address: str) -> bytes:
    """Rebuilds the text that the wallet showed and signed."""
    fields = [
        ("URI", payload.aud),
        ("Version", payload.version),
        ("Chain ID", chain),
        ("Nonce", payload.nonce),
        ("Issued At", payload.iat),
        ("Expiration Time", payload.exp),
        ("Not Before", payload.nbf),
        ("Request ID", payload.request_id),
    ]
    lines = [f"{name}: {value}" for name, value in fields if value]
    if payload.resources:
        lines += ["Resources:", *(f"- {uri}" for uri in payload.resources)]
    opening = f"{payload.domain} wants you to sign in with your Solana account:\n{address}"
    return "\n\n".join(filter(None, (opening, payload.statement, "\n".join(lines)))).encode()


def _time(text: str) -> float:
    """Converts an RFC 3339 time to Unix seconds, or raises `Refused`."""
    try:
        if _TIME.fullmatch(text):
            return datetime.fromisoformat(text.upper()).timestamp()
    except (ValueError, OverflowError):
        pass
    raise Refused("a time in the CACAO is not of RFC 3339")
