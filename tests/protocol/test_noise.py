import os

import pytest
from noise.connection import NoiseConnection

from protocol.errors import PeerError
from protocol.noise import Channel


def framed(message):
    return len(message).to_bytes(2) + bytes(message)


def unframed(data):
    while data:
        end = 2 + int.from_bytes(data[:2])
        yield data[2:end]
        data = data[end:]


def connected():
    dialler, listener = Channel(dialler=True, random=os.urandom), Channel(dialler=False, random=os.urandom)
    listener.receive(dialler.data_to_send())
    dialler.receive(listener.data_to_send())
    return dialler, listener


@pytest.mark.parametrize("dialler", [True, False])
def test_the_channel_talks_to_an_independent_implementation(dialler):
    ours = Channel(dialler=dialler, random=os.urandom)
    theirs = NoiseConnection.from_name(b"Noise_NN_25519_ChaChaPoly_SHA256")
    theirs.set_prologue(b"willowd")
    theirs.set_as_responder() if dialler else theirs.set_as_initiator()
    theirs.start_handshake()
    if dialler:
        theirs.read_message(*unframed(ours.data_to_send()))
    ours.receive(framed(theirs.write_message()))
    if not dialler:
        theirs.read_message(*unframed(ours.data_to_send()))

    assert ours.handshake_hash == theirs.get_handshake_hash()
    long = os.urandom(200_000)
    ours.send(long)
    assert b"".join(map(theirs.decrypt, unframed(ours.data_to_send()))) == long
    assert ours.receive(framed(theirs.encrypt(b"one")) + framed(theirs.encrypt(b"two"))) == [b"one", b"two"]


def test_input_may_come_a_byte_at_a_time():
    dialler, listener = Channel(dialler=True, random=os.urandom), Channel(dialler=False, random=os.urandom)
    for byte in dialler.data_to_send():
        listener.receive(bytes([byte]))
    listener.send(b"hello")
    assert (
        b"".join(text for byte in listener.data_to_send() for text in dialler.receive(bytes([byte])))
        == b"hello"
    )


def test_an_altered_or_repeated_message_is_refused():
    dialler, listener = connected()
    dialler.send(b"hello")
    message = dialler.data_to_send()
    assert b"hello" not in message
    assert listener.receive(message) == [b"hello"]
    with pytest.raises(PeerError):
        listener.receive(message)
    listener.send(b"hello")
    message = listener.data_to_send()
    with pytest.raises(PeerError):
        dialler.receive(message[:-1] + bytes([message[-1] ^ 1]))


@pytest.mark.parametrize("opening", [b"GET / HTTP/1.1\r\n", framed(bytes(32)), framed(b"short"), framed(b"")])
def test_a_bad_opening_is_refused_at_once(opening):
    with pytest.raises(PeerError):
        Channel(dialler=False, random=os.urandom).receive(opening)
