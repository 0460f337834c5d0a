"""The labels that have a meaning to people."""

import re
from collections.abc import Mapping
from typing import Final

_WEB_ADDRESS: Final = re.compile(r"https?://[!-~]+")


class Names:
    """Labels can give people's names for an experiment, its variants and its metrics, and a link to its home."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels

    @property
    def title(self) -> str | None:
        return self._labels.get("name", "").strip() or None

    @property
    def link(self) -> str | None:
        link = self._labels.get("link", "")
        return link if _WEB_ADDRESS.fullmatch(link) else None

    @property
    def other_labels(self) -> dict[str, str]:
        shown = {"name": self.title, "link": self.link}
        return {
            name: value
            for name, value in self._labels.items()
            if not (shown.get(name) or name.startswith(("variant.", "metric.")))
        }

    def variant(self, name: str) -> str:
        return self._name("variant.", name)

    def metric(self, name: str) -> str:
        return self._name("metric.", name)

    def _name(self, prefix: str, name: str) -> str:
        """Two of one name would leave open which to ship."""
        given = self._labels.get(prefix + name, "").strip()
        alike = [key for key, value in self._labels.items() if key.startswith(prefix) and value.strip() == given]
        if not given:
            return name
        return given if len(alike) == 1 else f"{given} ({name})"
