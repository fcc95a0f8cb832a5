"""Tokens from the npm packages at a real gateway, and one of ours checked by them."""

import contextlib
import http.client
import json
import pathlib
import subprocess

import pytest

from capabilities.keys import SecretKey
from tests.support.people import WEB
from willowd.formats import ids
from willowd.tokens.base import did_of

APP, WALLET = SecretKey(b"a" * 32), SecretKey(b"w" * 32)


def node(action, **arguments):
    script = pathlib.Path(__file__).with_name("tokens.js")
    return json.loads(
        subprocess.run(
            ["node", script, action, json.dumps(arguments)], stdout=subprocess.PIPE, check=True
        ).stdout
    )


class Gateway:
    def __init__(self, alice):
        found = alice.start(*WEB).json("status")["gateway"]
        self.alice, self.did, self.domain = alice, found["did"], found["url"].removeprefix("http://")

    def resource(self, receiver):
        [grant] = [grant for grant in self.alice.json("grants") if grant["receiver"] == receiver]
        return f"willowd://{self.alice.id}/{grant['id']}/recipes"

    def answers(self, token):
        found = []
        for path in ("/files/recipes/bread", "/files/diary"):
            with contextlib.closing(http.client.HTTPConnection(self.domain)) as connection:
                connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
                response = connection.getresponse()
                found.append(response.read() if response.status == 200 else response.status)
        return found


@pytest.fixture
def gateway(alice):
    alice.write_all({"recipes/bread": "flour", "diary": "mine"})
    alice.run("create", "notes", alice.folder)
    return Gateway(alice)


@pytest.mark.parametrize("kind", ["ucan", "cacao"])
def test_a_key_that_holds_a_grant_issues_its_own_tokens(alice, gateway, kind):
    alice.run("grant", "notes/recipes", "--to", did_of(WALLET.public))
    holder = ids.to_text(WALLET.public)
    token = node(
        kind,
        seed=WALLET.seed.hex(),
        audience=gateway.did,
        uri=gateway.resource(holder),
        domain=gateway.domain,
    )
    assert gateway.answers(token) == [b"flour", 404]
    alice.run("revoke", "notes", "--from", holder)
    assert gateway.answers(token) == [403, 403]


def test_ucans_verifies_one_of_ours_and_delegates_it(alice, gateway):
    app, uri = did_of(APP.public), gateway.resource(alice.id)
    ours = alice.run("link", "notes/recipes", "--format", "ucan", "--to", app)
    assert node("verify", token=ours, audience=app, uri=uri, rootIssuer=gateway.did) is True
    assert node("verify", token=ours, audience=app, uri=uri, rootIssuer=app) is False
    assert gateway.answers(
        node("ucan", seed=APP.seed.hex(), audience=gateway.did, uri=uri, proofs=[ours])
    ) == [b"flour", 404]
