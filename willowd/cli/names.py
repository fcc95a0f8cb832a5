"""What the command line calls the devices and groups that a report gives by their ids."""

import re
from collections.abc import Mapping

from willowd.cli.calls import call, current_home
from willowd.commands import registry
from willowd.formats import ids

_ID = re.compile(r"\b[a-z2-7]{56}\b")


class Names:
    """A snapshot of this device's id, and of its names for others by their ids."""

    def __init__(self, own_id: str, names: Mapping[str, str]) -> None:
        self._names = {**names, own_id: ids.THIS_DEVICE}

    @classmethod
    def load(cls) -> "Names":
        contacts = call(registry.overview.Contacts())
        return cls(ids.to_text(current_home().key.public), {known.id: known.name for known in contacts})

    def of(self, id_text: str) -> str:
        """Returns "this device", a name, or else a short id. Commands take each of them."""
        return self._names.get(id_text) or ids.short(id_text)

    def within(self, rule: str) -> str:
        """Returns a group's rule with each member as one word that `group rule` takes."""

        def word(member: re.Match[str]) -> str:
            name = self.of(member[0])
            return name if re.fullmatch(r"[\w.@-]+", name) else ids.short(member[0])

        return _ID.sub(word, rule)
