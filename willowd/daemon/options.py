"""How the options that a daemon was started with combine with the settings."""

from msgspec.structs import replace

from willowd.config.settings import Settings
from willowd.errors import UserError
from willowd.formats.addresses import Network, Web


def combined(options: Network, settings: Settings) -> Network:
    """Returns the options, with the settings wherever no option is given."""
    given = options.web
    certificate = (
        (given.certificate, given.key)
        if given.certificate or given.key
        else (settings.http_cert, settings.http_key)
    )
    web = Web(given.address or settings.http, *certificate, given.url or settings.http_url)
    if web.address is None and given != Web():
        raise UserError("the gateway is off without an address; give --http HOST:PORT as well")
    return Network(
        options.listen or settings.listen,
        options.interface or settings.interface,
        options.discovery and settings.discovery,
        options.peers,
        web if web.address else Web(),
    )


def overridden(options: Network) -> dict[str, object]:
    """Returns the values that the options put in the place of settings, by the settings' keys."""
    values = {
        "listen": options.listen,
        "interface": options.interface,
        "discovery": None if options.discovery else False,
        "http": options.web.address,
        "http_cert": options.web.certificate,
        "http_key": options.web.key,
        "http_url": options.web.url,
    }
    return {key: value for key, value in values.items() if value is not None}


def giving_way(options: Network, settings: Settings, key: str | None) -> Network:
    """Returns the options without the one that would override a setting that the user has just chosen.

    An option that keeps the daemon off part of the network gives way only to a value that is set.
    """
    web = options.web
    match key:
        case "listen" if settings.listen:
            return replace(options, listen=None)
        case "interface" if settings.interface:
            return replace(options, interface=None)
        case "discovery" if settings.discovery:
            return replace(options, discovery=True)
        case "http":
            web = replace(web, address=None) if settings.http else Web()
        case "http_cert" | "http_key":
            web = replace(web, certificate=None, key=None)
        case "http_url":
            web = replace(web, url=None)
    return replace(options, web=web)


def option_name(key: str) -> str:
    return "--no-discovery" if key == "discovery" else "--" + key.replace("_", "-")
