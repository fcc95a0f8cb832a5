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

# How far ahead the signer's clock may run.
_SKEW_SECONDS = 300
# A line break would let a bearer cut the signed text into other fields.
_Line = Annotated[str, msgspec.Meta(pattern=r"\A[^\r\n]*\Z")]
_ISSUER = re.compile(r"did:pkh:solana:([-\w]{1,64}):(\w+)", re.ASCII)
_TIME = re.compile(r"\d{4}-\d\d-\d\d[Tt]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)", re.ASCII)


class _Header(Struct, frozen=True):
    t: Literal["caip122"]


class _Payload(Struct, frozen=True, forbid_unknown_fields=True, rename="camel"):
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
    t: Literal["solana:ed25519"]
    s: object


class _Cacao(Struct, frozen=True):
    h: _Header
    p: _Payload
    s: _Signature


def is_one(data: bytes) -> bool:
    """A small CBOR map. No Biscuit begins so."""
    return b"\xa0" <= data[:1] <= b"\xa7"


def read(data: bytes, gateway: bytes, domains: Collection[str], now: int) -> Token:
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
    return Token(
        tuple(Right(step.signer, found, (step,)) for found in map(parse_resource, payload.resources) if found)
    )


def id_of(data: bytes) -> bytes:
    return _verify(data)[1].id


def _verify(data: bytes) -> tuple[_Payload, Step]:
    try:
        cacao = msgspec.convert(cbor.plain(data), _Cacao)
    except (Malformed, msgspec.ValidationError):
        raise Refused("a field is missing or wrong; it must be a CACAO of Sign-In with Solana") from None
    payload, signature = cacao.p, cacao.s.s
    if (issuer := _ISSUER.fullmatch(payload.iss)) is None:
        raise Refused("the CACAO's issuer is not a did:pkh of Solana")
    message, key = _message(payload, issuer[1], issuer[2]), from_base58(issuer[2])
    signature = from_base58(signature) if isinstance(signature, str) else signature
    if not isinstance(signature, bytes) or not verifies(key, message, signature):
        raise Refused("the CACAO has a wrong signature")
    return payload, Step(digest(message), key)


def _message(payload: _Payload, chain: str, address: str) -> bytes:
    """What the wallet showed and signed."""
    fields = [
        ("URI", payload.aud),
        ("Version", payload.version),
        ("Chain ID", chain),
        ("Nonce", payload.nonce),
    ]
    fields += [
        ("Issued At", payload.iat),
        ("Expiration Time", payload.exp or ""),
        ("Not Before", payload.nbf or ""),
    ]
    lines = [f"{name}: {value}" for name, value in (*fields, ("Request ID", payload.request_id)) if value]
    lines += ["Resources:", *(f"- {uri}" for uri in payload.resources)] if payload.resources else []
    opening = f"{payload.domain} wants you to sign in with your Solana account:\n{address}"
    return "\n\n".join(filter(None, (opening, payload.statement, "\n".join(lines)))).encode()


def _time(text: str) -> float:
    try:
        if _TIME.fullmatch(text):
            return datetime.fromisoformat(text.upper()).timestamp()
    except (ValueError, OverflowError):
        pass
    raise Refused("a time in the CACAO is not of RFC 3339")
