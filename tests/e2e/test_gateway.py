"""The gateway of a real daemon."""

import contextlib
import datetime
import http.client
import ipaddress
import os
import re
import ssl
import subprocess
import urllib.request
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest
import segno
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.people import WEB
from willowd.gateway import server


@pytest.fixture
def notes(alice):
    alice.write("recipes/bread & butter.txt", "flour")
    alice.run("create", "notes", alice.folder)


def fetch(url, tls=None):
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
    )
    try:
        return opener.open(url).read()
    except urllib.error.HTTPError as error:
        return error.code


def test_a_link_gives_its_file_until_it_is_revoked_and_its_token_is_in_no_log(alice, notes):
    assert b"no gateway yet" in alice.attempt("link", "notes").stderr
    assert alice.start().json("status")["gateway"] is None
    alice.stop()
    url = alice.start(*WEB).run("link", "notes/recipes/bread & butter.txt", "--expires", "1h")
    assert fetch(url) == b"flour"
    name = alice.json("grants")[-1]["receiver"]
    alice.run("revoke", "notes", "--from", name)
    assert (fetch(url), fetch(url.replace("/t/", "/t/A"))) == (403, 403)
    assert f"sent       {name} at 127.0.0.1" in alice.run("log")
    assert url.split("/")[4][-30:] not in alice.run("log") + alice.log.read_text()
    assert "plain HTTP" not in alice.log.read_text()
    alice.stop()
    assert b"is not running" in alice.attempt("link", "notes").stderr


@pytest.mark.posix("pseudo-terminals")
def test_a_terminal_gets_the_link_as_a_qr_code(alice, notes):
    alice.start(*WEB)
    ours, theirs = os.openpty()
    environment = os.environ | {"COLUMNS": "80", "LINES": "60", "PYTHONUTF8": "1"}
    process = subprocess.Popen(
        alice.command("link", "notes/recipes"), stdout=theirs, stderr=theirs, env=environment
    )
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
        while piece := terminal.read(4096):
            shown += piece
    assert process.wait() == 0
    lines = re.findall(r"\x1b\[107m(.*?)\x1b\[0m", shown.decode())
    drawn = [[int(cell in dark) for cell in line] for line in lines for dark in ("▀█", "▄█")]
    expected = segno.make_qr(re.search(r"http://\S+", shown.decode())[0], error="L", boost_error=False)
    assert drawn[:-1] == [list(row) for row in expected.matrix_iter(border=2)]


def test_the_gateway_serves_tls_and_names_a_bad_certificate(alice, notes):
    key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=test"),
        datetime.datetime.now(datetime.UTC),
    )
    day, hosts = (
        datetime.timedelta(days=1),
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]),
    )
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).add_extension(
        hosts, False
    )
    pem, certificate, secret = serialization.Encoding.PEM, alice.directory / "cert", alice.directory / "key"
    certificate.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    secret.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    failed = alice.attempt("run", *WEB, "--http-cert", secret)
    assert (failed.returncode, b"not a certificate and its key" in failed.stderr) == (1, True)
    url = alice.start(*WEB, "--http-cert", certificate, "--http-key", secret).run("link", "notes/recipes")
    with pytest.raises(OSError):
        fetch(url.replace("https", "http", 1))
    assert b"bread & butter" in fetch(url, ssl.create_default_context(cafile=certificate))
    alice.stop()


def test_requests_connections_and_sizes_have_caps_and_a_stalled_reader_does_not_hold_up_a_stop(alice, notes):
    (alice.folder / "large").write_bytes(bytes(32 * 2**20))
    url = urlsplit(alice.start(*WEB).run("link", "notes"))

    def connect(source):
        return closing(http.client.HTTPConnection(url.hostname, url.port, source_address=(source, 0)))

    def status(connection, *request, **options):
        connection.request(*request, **options)
        with connection.getresponse() as response:
            response.read()
            return response.status

    with connect("127.0.0.2") as greedy, connect("127.0.0.3") as honest, ExitStack() as stack:
        assert 429 in (status(greedy, "HEAD", "/did") for _ in range(100 * server.BURST))
        idle = [stack.enter_context(connect("127.0.0.4")) for _ in range(server.MAX_CONNECTIONS_EACH + 1)]
        assert {status(connection, "GET", "/did") for connection in idle[:-1]} == {200}
        with pytest.raises(ConnectionError):
            status(idle[-1], "GET", "/did")
        assert status(honest, "HEAD", url.path + "large") == status(honest, "GET", url.path) == 200
        assert status(idle[0], "POST", "/revocations", body=bytes(server.MAX_BODY + 1)) == 413
        honest.request("GET", url.path + "large")
        assert honest.getresponse().status == 200
        alice.stop()
