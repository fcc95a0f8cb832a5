"""Measures how fast content is arriving."""

from collections import defaultdict, deque

from capabilities.timestamps import SECOND

_SPAN = 5 * SECOND
_STEP = SECOND // 5


class Meter:
    """Owns each space's byte counts of the last few seconds. It takes no lock, as rates are only shown."""

    def __init__(self) -> None:
        # Each step is a list of its start time and its bytes.
        self._steps: dict[bytes, deque[list[int]]] = defaultdict(lambda: deque(maxlen=_SPAN // _STEP))

    def add(self, namespace: bytes, size: int, now: int) -> None:
        steps = self._steps[namespace]
        if steps and 0 <= now - steps[-1][0] < _STEP:
            steps[-1][1] += size
        else:
            steps.append([now, size])

    def rate(self, namespace: bytes, now: int) -> int:
        """Returns the bytes per second that have arrived for a space over the last few seconds."""
        recent = [step for step in list(self._steps.get(namespace, ())) if 0 <= now - step[0] < _SPAN]
        if not recent:
            return 0
        elapsed = max(now - recent[0][0], SECOND)
        return sum(size for _, size in recent) * SECOND // elapsed
