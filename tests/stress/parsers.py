"""Each parser, its own error and its first inputs: python -m tests.stress.parsers NAME DIR [OPTION]...

Where a checksum, a cipher or a signature would stop the fuzzer, its input goes in behind that.
"""

import base64
import contextlib
import io
import json
import os
import pathlib
import random
import sys
from contextlib import suppress

import atheris

from capabilities.proofs import Claim
from capabilities.tokens import authorise

with atheris.instrument_imports(include=["capabilities", "protocol", "store", "willowd"]):
    from capabilities import (
        areas,
        cbor,
        entries,
        expressions,
        grants,
        group_versions,
        groups,
        meadowcap,
        paths,
    )
    from capabilities.access import Delegated
    from capabilities.errors import Invalid
    from capabilities.group_versions import SignedVersion
    from capabilities.key_news import FIRST_EPOCH, KeyNews
    from capabilities.keyring import Keyring
    from capabilities.keys import SecretKey
    from capabilities.recovery import RecoveryKey, RegrantRequest, Succession
    from capabilities.revocation import Cause, Ending, revoke
    from capabilities.sealing import FileKey
    from capabilities.signed_notices import UNSIGNED
    from protocol import messages, pack, pairing
    from store.model import content, records
    from store.state import spaces
    from store.state.access_store import AccessStore
    from tests.support import bearers
    from tests.support.rogue import authored
    from willowd.errors import UserError
    from willowd.formats import group_files, ids, moments, tickets
    from willowd.merging import meta
    from willowd.tokens import base, detect, ucan

KEY, OTHER = SecretKey(bytes(32)), SecretKey(b"o" * 32)
SPACE = meadowcap.new_owned_namespace(random.Random(0).randbytes, sealed=True)
ROOT = grants.root_grant(SPACE, KEY.public)
[HOLDING] = Keyring(KEY, [ROOT], KeyNews([]), SPACE.seed).holdings
GRANT = ROOT.pass_on(
    KEY, areas.Area(None, HOLDING.seal_path((b"a", b"b")), 5, 2**60), OTHER.public, write=True
)
NOTE = HOLDING.note_for(KEY, GRANT.read, OTHER.public, [], FIRST_EPOCH)
SIGNED = authored(KEY, ROOT.write, (b"a",), 7, content.chunk(b"text").content).signed
VERSION = group_versions.first_version("team", KEY.public, random.Random(0).randbytes)
NEWS = messages.News((Delegated(GRANT.read.encoded), revoke(KEY, GRANT.read), VERSION, NOTE))
URI = str(base.Resource(KEY.public, "a" * 26, (b"a b",)))
SUCCESSOR = meadowcap.new_owned_namespace(random.Random(1).randbytes, sealed=True)
CONSENT = RecoveryKey(UNSIGNED, SUCCESSOR.public, OTHER.public).signed_by(SUCCESSOR)
ENDS = (
    Ending(UNSIGNED, revoke(KEY, GRANT.write), Cause.EXPIRY).signed_by(KEY),
    RecoveryKey(UNSIGNED, SPACE.public, OTHER.public).signed_by(SPACE),
    Succession(UNSIGNED, CONSENT, (SPACE.public,), OTHER.public, (KEY.public,)).signed_by(OTHER),
    RegrantRequest(UNSIGNED, GRANT.read.encoded, OTHER.public).signed_by(OTHER),
)
FILE_KEY = FileKey(bytes(32))
MESSAGES = [
    NEWS,
    messages.News(ENDS),
    *messages.pack_entries([SIGNED]),
    messages.Chunk(bytes(999)),
    messages.Hello((1,), bytes(32)),
    messages.Recall(bytes(32)),
    messages.Enclose((SPACE.public,), 2**20),
    *(messages.Enclosed(m.capabilities, m.items, (b"text",)) for m in messages.pack_entries([SIGNED])),
    messages.Recalled(FILE_KEY.seal_chunk(b"text")),
]


def text_of(data):
    return data.decode(errors="surrogateescape")


def encodings(data):
    for decode in (paths.decode_path, areas.decode_area, entries.decode_entry):
        with suppress(Invalid):
            decode(data)
    meadowcap.verified_capability(data)


def message(data):
    with suppress(Invalid):
        pairing.decode(data)
    found = messages.Codec().decode(data)
    if isinstance(found, messages.Entries):
        list(map(authorise, found.unpack()))
    if isinstance(found, messages.Recalled):
        FILE_KEY.open_chunk(found.piece)
    if isinstance(found, messages.News):
        database = spaces.open_database(":memory:")
        with contextlib.closing(database):
            AccessStore(database, KEY.public, lambda: 0).learn(found.notices, dropped=[])


def record(data):
    found = records.decode_record(data)
    meta.decode_meta(found.meta, found.content)


def group_version(data):
    groups.Groups().check(SignedVersion(data, ()))


def ticket(data):
    with suppress(UserError):
        tickets.parse_ticket(text_of(data))
    tickets.parse_ticket("willowd1" + ids.to_text(data)).path(OTHER)


def group_file(data):
    group_files.parse_group_file(f"willowdgroup1{ids.to_text(data)}0")


def packed(data):
    with suppress(Invalid):
        pack.Reader(KEY, io.BytesIO(data).read)
    writer = pack.Writer(KEY.public, os.urandom)
    whole = b"".join(
        (writer._opening, *map(writer._seal, data.split(b"|||")), writer._seal(b"", pack._FINAL))
    )
    list(pack.Reader(KEY, io.BytesIO(whole).read).messages())


def token(data):
    def read(text):
        with suppress(base.Refused):
            detect.read_token(text, KEY.public, {bearers.DOMAIN}, 853_272_069_184_000)

    signed = f"{bearers.ucan(KEY, KEY).split('.')[0]}.{bearers.base64url(data)}"
    for text in (
        text_of(data),
        bearers.base64url(data),
        f"{signed}.{bearers.base64url(KEY.sign(signed.encode()))}",
    ):
        read(text)
    base.parse_resource(text_of(data))
    ucan.read_revocation(data)


def unwrapped(text):
    return base64.urlsafe_b64decode(text + "===")


COVER = cbor.encode(pack.Cover((Claim(GRANT.read.encoded, bytes(64)),), b"\0"))
MEMBER = f"ed25519:{KEY.public.hex()}"
PARSERS = {
    "encodings": (encodings, Invalid, [GRANT.write.encoded, SIGNED.entry, areas.encode_area(GRANT.area)]),
    "messages": (message, Invalid, list(map(messages.Codec().encode, MESSAGES))),
    "moments": (
        lambda data: moments.parse_moment(text_of(data), 853_272_069_184_000),
        UserError,
        [b"2026-12-20T14:00:05.5+01:00", b"yesterday at 2:30 pm", b"1h 30 minutes ago"],
    ),
    "records": (record, Invalid, [SIGNED.payload]),
    "tickets": (
        ticket,
        UserError,
        [ids.from_text(tickets.Ticket("notes", GRANT, ("host:1",), (NOTE,)).text()[8:])],
    ),
    "expressions": (
        lambda data: expressions.parse(text_of(data)),
        Invalid,
        [f"({MEMBER} | darc:{'0' * 64}) & [{MEMBER}]/1".encode()],
    ),
    "versions": (group_version, Invalid, [VERSION.body]),
    "group-files": (
        group_file,
        UserError,
        [cbor.encode(group_files.GroupFile("team", VERSION.id, (VERSION,), VERSION))],
    ),
    "packs": (packed, Invalid, [b"|||".join((COVER, *map(messages.Codec().encode, MESSAGES)))]),
    "tokens": (
        token,
        base.Refused,
        [
            unwrapped(
                bearers.ucan(KEY, KEY, URI, "prf:0", prf=[bearers.ucan(OTHER, KEY, URI)]).split(".")[1]
            ),
            unwrapped(bearers.cacao(KEY, KEY, URI)),
            unwrapped(bearers.biscuit(KEY, KEY, URI)),
            json.dumps(
                {"iss": base.did_of(KEY.public), "revoke": "bafkrei" + "a" * 52, "challenge": "AA"}
            ).encode(),
        ],
    ),
}


def main(name, directory, *options):
    parse, own_error, inputs = PARSERS[name]
    for number, data in enumerate(inputs):
        pathlib.Path(directory, str(number)).write_bytes(data)

    def try_one(data):
        with suppress(own_error):
            parse(data)

    atheris.Setup([name, directory, f"-artifact_prefix={directory}/", *options], try_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
