import pytest
import zstandard

from capabilities.errors import Malformed
from protocol import limits
from protocol.compression import Compressor
from protocol.messages import Chunk, Codec
from tests.support.world import noise

TEXT = b"".join(b"line %d\n" % number for number in range(8000))


@pytest.mark.parametrize("data", [b"x", TEXT, noise(70_000), bytes(limits.MAX_UNPACKED)], ids=len)
def test_a_chunk_comes_through_and_never_grows_by_more_than_its_kind(data):
    frame = Codec().encode(Chunk(data))
    assert Codec().decode(frame) == Chunk(data)
    assert len(frame) <= len(data) + 1


def test_compressing_rests_while_it_does_not_pay_and_then_tries_again():
    compressor = Compressor()
    assert not any(compressor.compress(noise(70_000, seed)) for seed in range(100))
    tried = [compressor.compress(TEXT) is not None for _ in range(40)]
    assert not tried[0] and all(tried[33:])


def lying_about_its_size():
    frame = bytearray(zstandard.compress(bytes(200_000)))
    assert frame[5:9] == (200_000).to_bytes(4, "little")
    frame[5:9] = (1000).to_bytes(4, "little")
    return bytes(frame)


@pytest.mark.parametrize(
    "packed",
    [
        zstandard.compress(bytes(limits.MAX_UNPACKED + 1)),
        zstandard.ZstdCompressor(write_content_size=False).compress(bytes(10**7)),
        lying_about_its_size(),
        zstandard.compress(TEXT) * 2,
        zstandard.compress(TEXT)[:-1],
        b"",
    ],
    ids=["too large", "no size", "false size", "two frames", "cut off", "empty"],
)
def test_a_frame_that_unpacks_beyond_the_cap_or_is_damaged_is_refused(packed):
    with pytest.raises(Malformed):
        Codec().decode(b"\x02" + packed)
