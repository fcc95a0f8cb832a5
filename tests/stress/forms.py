"""Each test here has a quick form, and with SOAK set a long one. SEED changes what is drawn."""

import os

IS_LONG = bool(os.environ.get("SOAK"))
SEED = int(os.environ.get("SEED", "0"))


def scale(quick, long):
    return long if IS_LONG else quick
