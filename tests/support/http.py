"""A gateway as its callers see it."""

import http.client
import json
from contextlib import closing
from typing import NamedTuple
from urllib.parse import quote, urlencode

from processor.cluster.topics import OUTPUTS
from processor.embedded.kafka_process import free_port
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import avro_encoder
from tests.support.deployment import COMMAND, eventually

JSON = {"Content-Type": "application/json"}


class Reply(NamedTuple):
    status: int
    headers: dict
    text: str

    @property
    def json(self):
        return json.loads(self.text)

    def ok(self):
        assert self.status == 200, self.text
        return self.json

    def assert_problem(self, status, code, *phrases):
        assert (self.status, self.headers["Content-Type"]) == (status, "application/problem+json"), self.text
        assert (self.json["status"], self.json["code"]) == (status, code), self.text
        assert all(phrase in self.json["detail"] for phrase in phrases), self.text


def path_of(stream, experiment_id=None, action=None):
    path = "/v1/streams/" + quote(stream, safe="")
    if experiment_id is not None:
        path += "/experiments/" + quote(experiment_id, safe="")
    return f"{path}/{action}" if action else path


class Caller:
    def __init__(self, port, token=None):
        self.port, self.url = port, f"http://127.0.0.1:{port}"
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def with_token(self, token):
        return Caller(self.port, token)

    def open_connection(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=70)

    def call(self, method, path, body=None, headers=None):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        headers = self._headers | (JSON if data is not None else {}) | (headers or {})
        with closing(self.open_connection()) as connection:
            connection.request(method, path, data, headers)
            response = connection.getresponse()
            return Reply(response.status, dict(response.getheaders()), response.read().decode())

    def get(self, path, **query):
        return self.call("GET", f"{path}?{urlencode(query)}" if query else path)

    def configure(self, stream, **body):
        return self.call("PUT", path_of(stream), body)

    def start(self, stream, experiment_id, **body):
        return self.call("PUT", path_of(stream, experiment_id), body)

    def post(self, action, stream, experiment_id, **body):
        return self.call("POST", path_of(stream, experiment_id, action), body)

    def pages(self, path, **query):
        """To the end of a list, or to the first empty page of the feed."""
        page = {"next_cursor": "", "items": [None]}
        while page["items"] and page["next_cursor"] is not None:
            page = self.get(path, **query, cursor=page["next_cursor"]).ok()
            yield page

    def all_of(self, path, **query):
        return [item for page in self.pages(path, **query) for item in page["items"]]


def gateway(deployment, *flags, command="gateway", program=COMMAND, port=None, wait=True):
    """A caller, with the command as its `running`."""
    port = port or free_port()
    caller = Caller(port)
    caller.running = deployment.spawn([*program, command, "--port", port, *flags], port)
    if wait:
        caller.running.wait_until_ready()
    return caller


def publish_records(deployment, records):
    """As a worker would, for a test that needs none."""
    encode = avro_encoder()
    for topic in OUTPUTS:
        messages = [
            (partition_for(each.stream, deployment.partitions), each.stream and each.stream.encode(), encode(each))
            for each in records
            if each.topic == topic
        ]
        deployment.restore(getattr(deployment.topics, topic), messages)


def wait_for_records(caller, count):
    eventually(lambda: caller.get("/api/status").json["records"] == count, 60)
