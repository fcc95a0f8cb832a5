import importlib.util
import subprocess
import sys

import pytest

from tests.stress.forms import SEED, scale
from tests.support.faults import unavailable

NAMES = [
    "encodings",
    "messages",
    "moments",
    "records",
    "tickets",
    "expressions",
    "versions",
    "group-files",
    "packs",
    "tokens",
]


@pytest.mark.parametrize("name", NAMES)
def test_only_the_parsers_own_error_comes_out(tmp_path, name):
    if not importlib.util.find_spec("atheris"):
        unavailable("atheris has no build for this system")
    runs = scale(5000, 200_000)
    options = (f"-runs={runs}", f"-seed={SEED + 1}", "-timeout=20")
    done = subprocess.run(
        [sys.executable, "-m", "tests.stress.parsers", name, tmp_path, *options], capture_output=True
    )
    assert (done.returncode, b"Done %d runs" % runs in done.stderr) == (0, True), (
        done.stdout + done.stderr[-2000:]
    ).decode()
