"""Runs a command that waits for peers, while devices meet in memory."""

from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

from protocol.errors import PeerError
from tests.support.world import Meeting


def connected(nodes, command, *arguments):
    """Returns the command's result. The first node is connected to each of the others meanwhile."""
    meetings = [Meeting(nodes[0], peer).run() for peer in nodes[1:]]
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(command, *arguments)
        while not wait([running], timeout=0.002).done:
            for meeting in list(meetings):
                with suppress(PeerError):
                    meeting.turn()
                    continue
                meetings.remove(meeting)
                meeting.close()
    for meeting in meetings:
        meeting.close()
    return running.result()
