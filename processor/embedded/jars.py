"""The embedded broker's jars: fetched on first use, and verified on every use."""

import hashlib
import logging
import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Final, NamedTuple

from platformdirs import user_cache_path

from processor.common.errors import FdrstreamError
from processor.common.progress import Progress, counting

MANIFEST: Final = Path(__file__).with_name("jars.txt")


class Jar(NamedTuple):
    group: str
    name: str
    version: str
    size: int
    sha256: str

    @property
    def file_name(self) -> str:
        return f"{self.name}-{self.version}.jar"

    def matches(self, path: Path) -> bool:
        return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256


def cache_folder() -> Path:
    return Path(os.environ.get("FDRSTREAM_CACHE") or user_cache_path("fdrstream"))


def listed_jars() -> list[Jar]:
    rows = (line.replace(":", " ").split() for line in MANIFEST.read_text().splitlines() if not line.startswith("#"))
    return [
        Jar(group=group, name=name, version=version, size=int(size), sha256=sha256)
        for group, name, version, size, sha256 in rows
    ]


def _download(jar: Jar, scratch: Path) -> Path:
    from jgo.maven import MavenContext

    logging.getLogger("jgo").setLevel(logging.CRITICAL)
    mirror = os.environ.get("FDRSTREAM_MAVEN_MIRROR")
    remotes = {"mirror": mirror.rstrip("/")} if mirror else None
    context = MavenContext(repo_cache=scratch, local_repos=[], remote_repos=remotes, timeout=60)
    try:
        return Path(context.project(jar.group, jar.name).at_version(jar.version).artifact().resolve())
    except Exception as error:
        raise FdrstreamError(
            f"could not download {jar.file_name} for the embedded broker ({type(error).__name__}); check the network, "
            "set FDRSTREAM_MAVEN_MIRROR to a Maven mirror, or set FDRSTREAM_JARS to a folder that has the jars"
        ) from None


def _fetch(jar: Jar, folder: Path) -> int:
    # Through a scratch folder, so that an interrupted or concurrent download never leaves half a jar.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = _download(jar, Path(scratch))
        if not jar.matches(path):
            raise FdrstreamError(
                f"the download of {jar.file_name} does not have the expected SHA-256, so it was not kept"
            )
        shutil.move(path, folder / jar.file_name)
    return jar.size


def class_path(progress: Progress | None = None) -> str:
    given = os.environ.get("FDRSTREAM_JARS")
    folder = Path(given) if given else cache_folder() / "jars"
    jars = listed_jars()
    missing = [jar for jar in jars if not jar.matches(folder / jar.file_name)]
    if missing and given:
        raise FdrstreamError(f"FDRSTREAM_JARS has no {missing[0].file_name} with the expected SHA-256")
    if missing:
        folder.mkdir(parents=True, exist_ok=True)
        advance = counting(sum(jar.size for jar in missing), progress)
        with ThreadPoolExecutor(4) as pool:
            for size in pool.map(_fetch, missing, [folder] * len(missing)):
                advance(size)
    return os.pathsep.join(str(folder.resolve() / jar.file_name) for jar in jars)
