"""A slow link: python -m bench.proxy LISTEN TARGET SECONDS_EACH_WAY [BYTES_PER_SECOND]"""

import math
import sys
from contextlib import suppress

import trio


async def carry(source, sink, delay, rate):
    inlet, outlet = trio.open_memory_channel(math.inf)

    async def take_in():
        with inlet, suppress(trio.BrokenResourceError):
            free_at = 0
            while data := await source.receive_some(2**18):
                inlet.send_nowait((trio.current_time() + delay, data))
                free_at = max(free_at, trio.current_time() - 0.01) + len(data) / rate
                await trio.sleep_until(free_at)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(take_in)
        with suppress(trio.BrokenResourceError):
            async for due, data in outlet:
                await trio.sleep_until(due)
                await sink.send_all(data)
            await sink.send_eof()


async def main(listen, target, delay, rate="inf"):
    async def relay(near):
        await trio.sleep(2 * float(delay))  # TCP's own handshake
        host, port = target.split(":")
        with suppress(OSError):
            async with await trio.open_tcp_stream(host, int(port)) as far, trio.open_nursery() as nursery:
                nursery.start_soon(carry, near, far, float(delay), float(rate))
                nursery.start_soon(carry, far, near, float(delay), float(rate))

    host, port = listen.split(":")
    await trio.serve_tcp(relay, int(port), host=host)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
