"""Commands about the daemon's place on this machine."""

import click

from willowd.cli.background import (
    HOW_TO_GO_ON,
    daemon_command,
    ensure_daemon,
    is_running,
    login_service,
    stop_daemon,
)
from willowd.cli.calls import call, current_home
from willowd.cli.network import with_network
from willowd.cli.output import json_option, say, show, show_json
from willowd.commands import registry
from willowd.errors import UserError
from willowd.formats.addresses import Network

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


@click.command()
@with_network
def start(network: Network) -> None:
    """Start the daemon, in the background.

    Example: willowd start
    """
    from willowd.cli.restarting import start_daemon

    home = current_home()
    if not is_running(home):
        start_daemon(home, network)
        go_on = "'willowd stop' ends it" if login_service(home).command() else HOW_TO_GO_ON
        say(f"started the daemon in the background, {_state()}; {go_on}")
    elif network == Network():
        say("the daemon is running already")
    else:
        say("the daemon is running already, with its own options; give these to 'willowd restart'")


@click.command()
@with_network
def restart(network: Network) -> None:
    """Stop the daemon and start it again, as after an upgrade.

    It keeps its options, except for those that are given here.

    Example: willowd restart
    """
    from willowd.cli.restarting import restart_daemon, start_daemon

    home = current_home()
    if is_running(home):
        restart_daemon(home, network)
        say(f"restarted the daemon in the background, {_state()}")
    else:
        start_daemon(home, network)
        say(f"no daemon was running; started one in the background, {_state()}")


def _state() -> str:
    """Says where the daemon listens, and what is paused."""
    status = call(registry.status.Status())
    paused = ", ".join(space.name for space in status.spaces if space.paused)
    return f"listening on {status.listening}" + (f", with {paused} still paused" if paused else "")


@click.command()
def stop() -> None:
    """Stop the daemon.

    Example: willowd stop
    """
    say("stopped the daemon" if stop_daemon(current_home()) else "no daemon is running")


@click.command("open")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@with_network
def open_(network: Network, no_browser: bool) -> None:
    """Show the web page. Its address holds a secret, and lasts until the daemon stops.

    Example: willowd open
    """
    import webbrowser

    ensure_daemon(current_home(), network)
    page = call(registry.machine.Open())
    show(page.url)
    # Other users can read a browser's command line, so that gets an address that works once.
    if not no_browser and not webbrowser.open(page.single_use_url):
        say("no browser could be started; open that address in one on this machine")


@click.group()
def service() -> None:
    """Start the daemon at login.

    That is done through systemd, launchd or Windows' Run key.

    Example: willowd service install
    """


@service.command()
@with_network
def install(network: Network) -> None:
    """Set the service up, and start it.

    Example: willowd service install
    """
    home, unit = current_home(), login_service(current_home())
    home.settings()
    unit.install(daemon_command(home, network))
    stop_daemon(home)
    unit.start()
    say(f"installed {unit.place}; the daemon runs now, and at every login")


@service.command()
def remove() -> None:
    """Stop the service, and take it away.

    Example: willowd service remove
    """
    unit = login_service(current_home())
    if not unit.remove():
        say("no service is installed for this device")
        return
    if not unit.stops_its_daemon:
        stop_daemon(current_home())
    say(f"removed {unit.place}")


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Check this machine and willowd's data, and say what to do.

    Example: willowd doctor
    """
    checks = call(registry.machine.Doctor())
    if as_json:
        show_json(checks)
    else:
        for check in checks:
            show(f"{check.result:<8} {check.check}: {check.message}", _COLOURS[check.result])
    if failed := [check.check for check in checks if check.result == "failed"]:
        raise UserError(
            f"something is wrong with: {', '.join(dict.fromkeys(failed))}; each line says what to do"
        )


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that makes Tab complete in a shell.

    Example: eval "$(willowd completion bash)"
    """
    from click.shell_completion import shell_complete

    from willowd.cli.completion import prepare

    root = click.get_current_context().find_root().command
    assert isinstance(root, click.Group)
    prepare(root)
    shell_complete(root, {}, "willowd", "_WILLOWD_COMPLETE", f"{shell}_source")
