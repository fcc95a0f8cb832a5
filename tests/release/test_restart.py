"""The working tree's program takes over from a running daemon of the released one."""

import socket

import pytest

from tests.support.people import WILLOWD, free_address, released_program


@pytest.mark.linux("the command line of another process")
def test_restart_keeps_the_options_of_a_released_daemon(people):
    alice, listen, http = people.add("alice", released_program()), free_address(), free_address()
    alice.run("id")
    file = alice.home / "settings.toml"
    file.write_text(f'interface = "127.0.0.1"\nhttp = "{http}"')
    alice.start("--no-discovery", "--listen", listen)
    alice.program = WILLOWD
    with socket.create_server(("127.0.0.1", 0)) as taken:
        file.write_text(f'interface = "127.0.0.1"\nhttp = "127.0.0.1:{taken.getsockname()[1]}"')
        assert b"runs as before" in alice.attempt("restart").stderr
    file.write_text(f'interface = "127.0.0.1"\nhttp = "{http}"')
    alice.run("restart")
    assert alice.daemon.wait(60) == 0
    status = alice.json("status")
    assert (status["listening"], status["gateway"]["url"]) == (listen, f"http://{http}")
    assert alice.json("config", "get", "discovery")["overridden_by"] == "false"
