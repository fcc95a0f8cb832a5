"""Telling the three formats of token apart."""

from collections.abc import Collection

from willowd.tokens import biscuit, cacao, ucan
from willowd.tokens.base import MAX_TOKEN, Refused, Token, from_base64


def read_token(text: str, gateway: bytes, domains: Collection[str], now: int) -> Token:
    if len(text) > MAX_TOKEN:
        raise Refused("the token is too long")
    if "." in text:
        return ucan.read(text, gateway, now)
    data = from_base64(text.rstrip("="))
    return cacao.read(data, gateway, domains, now) if cacao.is_one(data) else biscuit.read(data, gateway, now)


def last_step(text: str, gateway: bytes) -> bytes:
    """What to revoke in order to end this token and all made from it, even if it is not valid now."""
    if "." in text:
        return ucan.parse(text).step.id
    data = from_base64(text.rstrip("="))
    return cacao.id_of(data) if cacao.is_one(data) else biscuit.read(data, gateway, 0).rights[0].steps[-1].id
