"""What is synced. Each set is made once, and a run works on hard links to it."""

import os
import random
import shutil
import subprocess
import sysconfig
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

MIB = 2**20
# What the last run has deleted would otherwise favour or hinder the next: for some seconds, a virtual machine
# keeps freed memory at hand, and ext4 avoids freed inodes.
PAUSE_SECONDS = 6


def small_files(root, count, sizes=(512, 7681)):
    chance = random.Random(count)
    for number in range(count):
        directory = root / f"{number // 10_000}" / f"{number // 100 % 100}"
        if number % 100 == 0:
            directory.mkdir(parents=True)
        (directory / f"file-{number}").write_bytes(chance.randbytes(chance.randrange(*sizes)))


def big_files(root, count, size):
    chance = random.Random(0)
    root.mkdir()
    for number in range(count):
        with (root / f"big-{number}").open("wb") as file:
            file.writelines(chance.randbytes(MIB) for _ in range(size // MIB))


def standard_library(root):
    shutil.copytree(sysconfig.get_path("stdlib"), root, ignore=shutil.ignore_patterns("site-packages"))


MAKERS = {
    "few": lambda root: small_files(root, 500),
    "thousand": lambda root: small_files(root, 1000),
    "small": lambda root: small_files(root, 10_000),
    "many": lambda root: small_files(root, 100_000),
    "million": lambda root: small_files(root, 1_000_000, (16, 17)),
    "stdlib": standard_library,
    "big": lambda root: big_files(root, 1, 1024 * MIB),
    "medium": lambda root: big_files(root, 1, 256 * MIB),
    "video": lambda root: big_files(root, 1, 16 * MIB),
}


class Sources:
    def __init__(self, root):
        self.root = root

    def master(self, name):
        if not (master := self.root / name).exists():
            MAKERS[name](master)
            time.sleep(2)  # no tool trusts the time stamp of a file that is fresher
        return master

    def describe(self, name):
        sizes = [file.stat().st_size for file in self.master(name).rglob("*") if file.is_file()]
        return f"{len(sizes):,} files, {sum(sizes) / MIB:,.0f} MiB"

    @contextmanager
    def fresh(self, *names):
        """A directory for one run, with the sets in `source`, read into the page cache."""
        with tempfile.TemporaryDirectory(dir=self.root) as directory:
            source = Path(directory) / "source"
            source.mkdir()
            for name in names:
                subprocess.run(["cp", "-al", f"{self.master(name)}/.", source], check=True)
            subprocess.run(
                ["find", source, "-type", "f", "-exec", "cat", "{}", "+"],
                stdout=subprocess.DEVNULL,
                check=True,
            )
            os.sync()
            time.sleep(PAUSE_SECONDS)
            yield Path(directory)


def insert_near_the_start(file):
    draft = file.parent.parent / "draft"
    with file.open("rb") as old, draft.open("wb") as new:
        new.write(old.read(5000) + bytes(100))
        shutil.copyfileobj(old, new, MIB)
    draft.replace(file)


def check_equal(source, copy):
    subprocess.run(
        ["diff", "-rq", "--no-dereference", "-x", ".willowd", "-x", ".stfolder", source, copy], check=True
    )
