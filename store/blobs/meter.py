"""How fast content is arriving."""

from collections import defaultdict, deque

from capabilities.timestamps import SECOND

_SPAN = 5 * SECOND
_STEP = SECOND // 5


class Meter:
    def __init__(self) -> None:
        self._steps: dict[bytes, deque[list[int]]] = defaultdict(lambda: deque(maxlen=_SPAN // _STEP))

    def add(self, namespace: bytes, size: int, now: int) -> None:
        steps = self._steps[namespace]
        if steps and 0 <= now - steps[-1][0] < _STEP:
            steps[-1][1] += size
        else:
            steps.append([now, size])

    def rate(self, namespace: bytes, now: int) -> int:
        """Bytes a second."""
        recent = [step for step in list(self._steps.get(namespace, ())) if 0 <= now - step[0] < _SPAN]
        return sum(size for _, size in recent) * SECOND // max(now - recent[0][0], SECOND) if recent else 0
