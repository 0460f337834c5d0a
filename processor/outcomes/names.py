"""The labels that have a meaning to people."""

import re
from collections.abc import Mapping, Sequence
from os.path import commonprefix
from typing import Final

_WEB_ADDRESS: Final = re.compile(r"https?://[!-~]+")
_KEPT_OF_A_SHARED_BEGINNING: Final = 6


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def short_names(names: Sequence[str], most: int) -> list[str]:
    """No two alike. Where names begin alike, the part in which they differ is kept."""

    def distinct_part(name: str) -> str:
        alike = [other for other in names if other != name and shortened(other, most) == shortened(name, most)]
        if not alike:
            return shortened(name, most)
        shared = max((commonprefix([name, other]) for other in alike), key=len)  # noqa: RUF071
        room = most - _KEPT_OF_A_SHARED_BEGINNING - 1
        word_start = shared.rfind(" ") + 1
        start = word_start if len(shared) - word_start < room - 1 else len(shared) - room // 2
        return f"{name[:_KEPT_OF_A_SHARED_BEGINNING]}…{shortened(name[start:], room)}"

    short = list(map(distinct_part, names))
    return short if len(set(short)) == len(short) else [f"{number}. {name}" for number, name in enumerate(short, 1)]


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
