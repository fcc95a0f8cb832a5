"""Detects whether a token is a UCAN, a CACAO or a Biscuit, and reads it accordingly."""

from collections.abc import Collection

from willowd.tokens import biscuit, cacao, ucan
from willowd.tokens.base import MAX_TOKEN, Refused, Token, from_base64


def read_token(text: str, gateway: bytes, domains: Collection[str], now: int) -> Token:
    """Verifies a token of any format, or raises `Refused`. A CACAO must name one of `domains`."""
    if len(text) > MAX_TOKEN:
        raise Refused("the token is too long")
    if "." in text:
        return ucan.read(text, gateway, now)
    data = from_base64(text.rstrip("="))
    if cacao.is_cacao(data):
        return cacao.read(data, gateway, domains, now)
    return biscuit.read(data, gateway, now)


def last_step(text: str, gateway: bytes) -> bytes:
    """Returns the id to revoke in order to end this token and all tokens derived from it.

    The token may be expired or not yet valid.
    """
    if "." in text:
        return ucan.parse(text).step.id
    data = from_base64(text.rstrip("="))
    if cacao.is_cacao(data):
        return cacao.id_of(data)
    return biscuit.read(data, gateway, now=0).rights[0].steps[-1].id
