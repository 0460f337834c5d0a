"""Stand-ins for HTTP services, on loopback."""

import json
import ssl
import threading
import time
from base64 import b64decode, urlsafe_b64encode
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus, urlsplit


class Service:
    """`answer(request)` gives a status and a JSON body, and may add headers. `certificate` is a path with no suffix."""

    def __init__(self, certificate=None):
        service = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
                service.requests.append(self.path)
                status, body, *headers = service.answer(self)
                data = json.dumps(body).encode()
                if status is None:
                    return  # The connection is closed with no answer.
                self.send_response(status)
                for header in (("Content-Type", "application/json"), ("Content-Length", len(data)), *headers):
                    self.send_header(*header)
                self.end_headers()
                with suppress(ConnectionError):  # Tests kill their clients.
                    self.wfile.write(data)

            do_POST = do_GET

            def log_message(self, *arguments):
                pass

        self.requests = []
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(f"{certificate}.crt", f"{certificate}.key")
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._server.shutdown()
        self._server.server_close()


def unsigned_token(life, subject="admin", scope="kafka"):
    """What Kafka's own validator for unsecured tokens takes."""
    now = time.time()
    parts = ({"alg": "none"}, {"sub": subject, "scope": scope, "iat": now - 1, "exp": now + life})
    return "".join(urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


class TokenService(Service):
    """The client credentials grant of RFC 6749."""

    def __init__(self, client_id, secret, life, certificate=None):
        super().__init__(certificate)
        self._login = [client_id, secret]
        self.life = life
        self.issued = []
        self.audiences = []
        self.is_down = False

    def answer(self, request):
        form = parse_qs(request.body)
        login = b64decode(request.headers["Authorization"].removeprefix("Basic ")).decode().split(":")
        self.audiences += form.get("audience", [])
        if self.is_down:
            return 503, {}
        if list(map(unquote_plus, login)) != self._login or form["grant_type"] != ["client_credentials"]:
            return 401, {"error": "invalid_client", "error_description": f"no such login: {login}"}
        self.issued.append(unsigned_token(self.life, scope=form.get("scope", ["kafka"])[0]))
        return 200, {"access_token": self.issued[-1], "token_type": "Bearer", "expires_in": self.life}


class SchemaRegistry(Service):
    """The answers in Confluent's API reference, for states that a real registry is hard to bring into."""

    def __init__(self, certificate=None):
        super().__init__(certificate)
        self.schemas = {}  # By id or GUID, as text.
        self.soft_deleted = {}  # By subject.
        self.unknown_for = 0  # So many look-ups are answered by a node that lags.
        self.status = 200

    def add(self, schema, name=None, references=()):
        name = name or len(self.schemas) + 1
        self.schemas[str(name)] = {"schema": json.dumps(schema), "references": list(references)}
        return name

    def answer(self, request):
        address = urlsplit(request.path)
        path = address.path.strip("/").split("/")
        if self.status != 200:
            return self.status, {"error_code": self.status, "message": "Unauthorized"}
        if request.command == "POST":
            return 200, {"id": self.add(json.loads(json.loads(request.body)["schema"]))}
        if path[0] == "schemas":
            self.unknown_for -= 1
            if self.unknown_for < 0 and path[2] in self.schemas:
                return 200, self.schemas[path[2]]
            return 404, {"error_code": 40403, "message": "Schema not found"}
        if path == ["subjects"]:
            return 200, []
        if parse_qs(address.query.lower()).get("deleted") == ["true"] and path[1] in self.soft_deleted:
            return 200, {"subject": path[1], "version": 1, "id": 99, "schema": json.dumps(self.soft_deleted[path[1]])}
        return 404, {"error_code": 40401, "message": "Subject not found"}
