"""Other projects' test vectors, which are read in place."""

import os
import pathlib

import pytest


def vectors(name):
    directory = pathlib.Path(__file__).parents[3] / "shared" / "vectors" / name
    if not directory.is_dir():
        if os.environ.get("CI") == "true":
            pytest.fail(f"{directory} is missing")
        pytest.skip(f"the vectors are not part of this project, and {directory} is missing")
    return directory
