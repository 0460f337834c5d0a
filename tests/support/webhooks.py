"""`notify`, and a receiver of our own."""

import json
import time
from base64 import b64encode

from tests.support.deployment import COMMAND, eventually
from tests.support.services import Service

SECRET = "whsec_" + b64encode(bytes(range(32))).decode()
PATH = "/hooks/a-secret-path"


class Receiver(Service):
    """`tries` has every request, and `taken` those that it answered with 200. `trouble` may answer in its place."""

    def __init__(self):
        super().__init__()
        self.tries, self.taken, self.trouble = [], [], lambda number: None

    def answer(self, request):
        attempt = (request.headers["webhook-id"], request.body, dict(request.headers), time.monotonic())
        self.tries.append(attempt)
        if answer := self.trouble(len(self.tries)):
            return answer
        self.taken.append(json.loads(request.body))
        return 200, "ok"

    def names(self):
        return [(each["data"]["stream"], each["data"]["experiment_id"]) for each in self.taken]


def notify(deployment, receiver, *flags):
    deployment.cluster.create_topics(deployment.partitions)
    (secret := deployment.folder / "secret").write_text(SECRET + "\n")
    deployment.environment["XDG_STATE_HOME"] = str(deployment.folder / "state")
    running = deployment.spawn([*COMMAND, "notify", "--url", receiver.url + PATH, "--secret-file", secret, *flags])
    eventually(lambda: "sending decisions" in running.log, what=lambda: running.log)
    return running
