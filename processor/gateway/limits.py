"""What the server takes on. docs/gateway.md states each."""

from typing import Final

MAX_CONNECTIONS: Final = 4096
MAX_WAITING_WRITES: Final = 1000
MAX_WAITING_POLLS: Final = 1000
MAX_WAITING_QUERIES: Final = 256
MAX_EXPORTS: Final = 4
MAX_LINE_BYTES: Final = 32 * 1024  # A feed's cursor grows with the partitions.
MAX_PAGE: Final = 500
MAX_POLL_SECONDS: Final = 60
SLOW_CLIENT_SECONDS: Final = 10.0  # For the headers, for the body, and for taking a part of the answer.
IDLE_SECONDS: Final = 75.0
