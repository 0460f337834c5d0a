"""Some twenty brokers start from the same jars, and each would spend most of its start on loading their classes."""

import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from processor.embedded.jars import class_path
from processor.embedded.kafka_process import java

# Java ignores an archive that is missing, or was made from other jars or by another Java.
_ARCHIVE = Path(sys.prefix, "kafka-classes.jsa")
_UNVERIFIED = "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"  # The jars' checksums are verified.


def start_brokers_quickly():
    os.environ["JAVA_TOOL_OPTIONS"] = f'{_UNVERIFIED} "-XX:SharedArchiveFile={_ARCHIVE}" -Xlog:disable'


@contextmanager
def archiving_classes(folder):
    """Archives the classes of the broker that starts within, while the tests begin."""
    if _ARCHIVE.exists() or not os.access(sys.prefix, os.W_OK):
        yield
        return
    listed, unfinished = Path(folder, "classes"), _ARCHIVE.with_suffix(f".{os.getpid()}")
    with patch.dict(os.environ, JAVA_TOOL_OPTIONS=f'{_UNVERIFIED} "-XX:DumpLoadedClassList={listed}"'):
        yield
    whole_lines = listed.with_suffix(".whole")  # The broker still writes.
    whole_lines.write_text(listed.read_text().rpartition("\n")[0])
    files = [f"-XX:SharedClassListFile={whole_lines}", f"-XX:SharedArchiveFile={unfinished}"]
    command = [java(), "-Xshare:dump", "-XX:+UseSerialGC", "-Xmx768m", *files, "-cp", class_path()]

    def archive():
        if subprocess.run(command, capture_output=True).returncode == 0:
            unfinished.replace(_ARCHIVE)

    threading.Thread(target=archive).start()
