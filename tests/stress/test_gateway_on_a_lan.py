"""The gateway on an address beyond loopback. Making a network namespace takes root."""

from tests.support.lan import Lan
from tests.support.people import QUIET


def test_plain_http_beyond_loopback_is_warned_of(alice):
    alice.run("create", "notes", alice.folder)
    with Lan() as lan:
        host = lan.host(alice)
        alice.start(*QUIET, "--http", f"{host.address}:8080")
        assert "plain HTTP" in alice.log.read_text()
        assert b"plain HTTP" in alice.attempt("link", "notes").stderr
