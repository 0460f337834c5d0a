"""TLS, SASL and the documented ACLs, on a real broker."""

import re
import ssl
import sys
import time

import pytest
from confluent_kafka.admin import AclBinding, AclBindingFilter, AdminClient

from processor import Client, Connection, FdrstreamError
from processor.common.tls import trusting
from processor.embedded.kafka_process import Broker, free_port
from tests.support.certificates import issue
from tests.support.deployment import Deployment, assert_one_clear_line, eventually, fdrstream
from tests.support.engine import ROOT
from tests.support.growthbook import GrowthBook, connect, purchases
from tests.support.http import gateway
from tests.support.services import TokenService, unsigned_token
from tests.support.stopping import STOPS_EARLY, counts

pytestmark = [pytest.mark.broker, pytest.mark.xdist_group("security")]

PASSWORD = "correct-horse-battery"
USERS = ("admin", "worker", "producer", "reader", "auditor", "gateway", "connector")
PLAIN = "org.apache.kafka.common.security.plain.PlainLoginModule required "
UNSECURED_TOKENS = (
    "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
    'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";'
)
SECRET = "a secret:with+marks"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder, port, sasl, mutual, controller = tmp_path_factory.mktemp("secured"), *(free_port() for _ in range(4))
    authority = issue(folder, "ca", plain=True)
    issue(folder, "broker", authority)
    issue(folder, "admin", authority, PASSWORD)
    issue(folder, "stranger", issue(folder, "other-ca"))
    (folder / "broker.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.crt").read_text())
    (folder / "password").write_text(PASSWORD + "\n")
    listeners = {"PLAINTEXT": port, "SASL_SSL": sasl, "SSL": mutual, "CONTROLLER": controller}
    settings = {
        "listeners": ",".join(f"{name}://127.0.0.1:{number}" for name, number in listeners.items()),
        "controller.quorum.voters": f"1@127.0.0.1:{controller}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL,CONTROLLER:PLAINTEXT",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(folder / "broker.pem"),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(folder / "ca.crt"),
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": UNSECURED_TOKENS,
        # With this, the broker ends a connection when its token expires.
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": "3600000",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": PLAIN
        + " ".join(f'user_{name}="{PASSWORD}"' for name in USERS)
        + ";",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=admin",
    }
    scram = []
    for bits in (256, 512):
        settings[f"listener.name.sasl_ssl.scram-sha-{bits}.sasl.jaas.config"] = (
            "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        )
        scram += ["--add-scram", f"SCRAM-SHA-{bits}=[name=admin,password={PASSWORD}]"]
    with Broker(folder, port, settings, scram) as broker:
        tls = {"ssl_ca": str(folder / "ca.crt")}
        broker.sasl = {
            "brokers": f"127.0.0.1:{sasl}",
            "security_protocol": "SASL_SSL",
            "sasl_username": "admin",
            "sasl_password": PASSWORD,
            **tls,
        }
        broker.oauth = {
            "brokers": f"127.0.0.1:{sasl}",
            "security_protocol": "SASL_SSL",
            "sasl_mechanism": "OAUTHBEARER",
            **tls,
        }
        broker.mutual = {
            "brokers": f"127.0.0.1:{mutual}",
            "security_protocol": "SSL",
            "ssl_key_password": PASSWORD,
            **tls,
        }
        broker.mutual |= {"ssl_cert": str(folder / "admin.crt"), "ssl_key": str(folder / "admin.key")}
        yield broker


def environment(settings):
    return {f"FDRSTREAM_{name.upper()}": value for name, value in settings.items()}


@pytest.mark.parametrize("way", ["SCRAM-SHA-256", "SCRAM-SHA-512", "mutual TLS"])
def test_both_kafka_libraries_get_in(secured, tmp_path, way):
    with Deployment(
        folder=tmp_path, **(secured.mutual if way == "mutual TLS" else secured.sasl | {"sasl_mechanism": way})
    ) as deployment:
        if deployment.environment.pop("FDRSTREAM_SASL_PASSWORD", None):
            deployment.environment["FDRSTREAM_SASL_PASSWORD_FILE"] = str(secured.folder / "password")
        worker = deployment.worker("--log-level", "debug")
        with Client(deployment.connection) as client:
            assert client.start("s", "a").index == 1
        assert deployment.command("audit").returncode == 0
        assert PASSWORD not in worker.log + repr(deployment.connection) + str(
            [child.cmdline() for child in worker.children()]
        )


@pytest.mark.parametrize("command", [("audit",), ("worker", "--web-port", 0)])
def test_each_way_of_being_turned_away_gives_one_clear_line(secured, command):
    stranger = {
        name: str(secured.folder / f"stranger.{end}") for name, end in (("ssl_cert", "crt"), ("ssl_key", "key"))
    }
    for settings, phrase in (
        (secured.sasl | {"sasl_password": "wrong-secret"}, "refused the login"),
        (secured.sasl | {"sasl_password": "wrong-secret", "sasl_mechanism": "PLAIN"}, "refused the login"),
        (secured.sasl | {"ssl_ca": str(secured.folder / "other-ca.crt")}, "is not trusted"),
        (secured.mutual | stranger, "refused the client's certificate"),
        (secured.mutual | {"ssl_key_password": "wrong-secret"}, "TLS files"),
    ):
        result = fdrstream(*command, environment=environment(settings))
        assert_one_clear_line(result, phrase)
        assert "wrong-secret" not in result.stderr


def sites_with_the_documented_acls(secured, folder, namespace, without=None):
    """A deployment for each user."""
    table = re.findall(
        r"^\| (\w+) \| (topic|group|transactional id) \| (.+?) \| (.+?) \|$",
        (ROOT / "docs/operating.md").read_text(),
        re.MULTILINE,
    )
    bindings = [
        AclBinding(
            kind.upper().replace(" ", "_"),
            f"{namespace}." + name.strip("`*"),
            "PREFIXED" if "*" in name else "LITERAL",
            f"User:{user}",
            "*",
            operation,
            "ALLOW",
        )
        for user, kind, names, operations in table
        for name in names.split(", ")
        if name.strip("`") != without
        for operation in operations.upper().replace("DESCRIBECONFIGS", "DESCRIBE_CONFIGS").split(", ")
    ]
    admin = AdminClient({"bootstrap.servers": secured.address})
    for request in admin.create_acls(bindings).values():
        request.result()
    everything = AclBindingFilter("ANY", None, "ANY", None, None, "ANY", "ANY")
    eventually(lambda: set(bindings) <= set(admin.describe_acls(everything).result()))
    logins = {user: secured.sasl | {"sasl_mechanism": "PLAIN", "sasl_username": user} for user in USERS}
    return {user: Deployment(folder=folder, namespace=namespace, **login) for user, login in logins.items()}


def test_readers_that_may_not_read_the_updates_go_on_and_say_so(secured, tmp_path, caplog):
    sites = sites_with_the_documented_acls(secured, tmp_path, namespace="older", without="experiment-updates")
    with sites["worker"], sites["gateway"], Client(sites["worker"].worker() and sites["producer"].connection) as client:
        client.start("s", "a", **STOPS_EARLY)
        answer = client.observe("s", "a", results=counts(3000, 300, 190))
        assert (answer.outcome, answer.advice) == ("pending", None) and "may not be read" in caplog.text
        with (
            pytest.raises(FdrstreamError, match=r"not allowed|may not be read"),
            Client(sites["reader"].connection) as reader,
        ):
            next(reader.updates("your-service"))
        shown = sites["reader"].command("show", "s", "a")
        assert shown.returncode == 0 and "may not be read" in shown.stderr
        api = gateway(sites["gateway"])
        assert api.post("looks", "s", "a", results=counts(4000, 400, 290)).ok()["advice"] is None
        api.get("/v1/updates").assert_problem(503, "unavailable", "experiment-updates may not be read")
        assert "Looks, advice and corrections cannot be shown" in api.get("/experiment", stream="s", id="a").text
        assert api.post("finish", "s", "a").ok()["outcome"] == "no-discovery"


def test_the_documented_acls_suffice(secured, tmp_path):
    sites = sites_with_the_documented_acls(secured, tmp_path, namespace="acl")
    with sites["worker"] as deployment, Client(deployment.worker() and sites["producer"].connection) as client:
        client.start("s", "a")
        assert client.finish("s", "a", 1e-9).is_discovery
        client.start("watched", "a", **STOPS_EARLY)
        assert client.observe("watched", "a", results=counts(3000, 300, 190)).advice == "stop-harm"
        with Client(sites["reader"].connection) as reader:
            assert next(reader.decisions("your-service")).experiment_id == "a"
            assert next(reader.updates("your-service-updates")).advice == "stop-harm"
        assert sites["auditor"].command("audit").returncode == 0
        assert "Backed up 4 new events" in sites["auditor"].command("backup", tmp_path / "backup").stdout
        assert sites["reader"].command("tail", "decisions", "--no-follow").stdout.count("\n") == 1
        sent = sites["producer"].command("publish", "-", "--strict", input="id,stream,p\na,s,0.5\nb,s,0.5\n")
        assert sent.returncode == 1 and "2 accepted, 1 repeated, 1 refused" in sent.stderr, sent.stderr
        assert_the_servers_need_no_more(sites)
        refused = sites["auditor"].command("publish", "example:stampede")
        *how_it_was_read, last_line = refused.stderr.splitlines()
        assert (refused.returncode, len(how_it_was_read)) == (2, 3) and "not allowed" in last_line, refused.stderr
        assert_one_clear_line(sites["auditor"].command("worker", "--web-port", 0), "not allowed")
        with pytest.raises(FdrstreamError, match="not allowed"), Client(sites["auditor"].connection) as auditor:
            auditor.start("s", "b")


def assert_the_servers_need_no_more(sites):
    with sites["gateway"], sites["producer"], sites["reader"]:
        full, producer = (gateway(sites[user]) for user in ("gateway", "producer"))
        for number, api in enumerate((full, producer)):
            assert api.configure(f"http-{number}", procedure="lond").ok()["procedure"] == "lond"
            assert api.start(f"http-{number}", "a").ok()["index"] == 1
        eventually(lambda: full.get("/v1/status").ok()["workers"])
        eventually(lambda: full.get("/v1/status").ok()["worker_runs"])
        assert [producer.get("/v1/status").ok()[name] for name in ("workers", "worker_runs")] == [None, None]
        dashboard = gateway(sites["reader"], command="dashboard")
        assert dashboard.get("/api/experiments", stream="s").ok()["items"][0]["status"] == "discovery"
    assert "discovery" in sites["reader"].command("show", "s", "a").stdout
    with GrowthBook() as server:
        server.add("a-test", purchases(1000, 1300))
        connected = sites["connector"].command(*connect(server, sites["connector"].folder, "--once"))
    assert "1 started" in connected.stderr, connected.stderr


def test_python_trusts_a_plain_private_authority_even_where_it_is_strict(monkeypatch):
    """Before 3.13 the default is lenient, so the logins above could not show this."""
    default = ssl.create_default_context

    def strict(**settings):
        context = default(**settings)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    context = trusting(None)
    assert not context.verify_flags & ssl.VERIFY_X509_STRICT
    assert (context.verify_mode, context.check_hostname) == (ssl.CERT_REQUIRED, True)


@pytest.fixture
def token_service(secured):
    with TokenService("fdrstream", SECRET, life=6, certificate=secured.folder / "broker") as service:
        service.settings = secured.oauth | {
            "oauth_token_url": service.url + "/token",
            "oauth_client_id": "fdrstream",
            "oauth_client_secret": SECRET,
            "oauth_scope": "kafka",
            "oauth_extensions": "logicalCluster=lkc-1,identityPoolId=pool-2",
            "oauth_ca": secured.oauth["ssl_ca"],
        }
        yield service


@pytest.mark.long
def test_client_credentials_through_several_expiries_and_an_outage(tmp_path, token_service):
    with Deployment(folder=tmp_path, partitions=2, **token_service.settings) as deployment:
        worker = deployment.worker("--log-level", "debug", "--client-setting", "debug=security")
        with Client(deployment.connection, timeout=90) as client, client.decisions("reader") as feed:
            for number in range(3):
                assert client.start("s", number).index == number + 1
                client.finish("s", number, 0.5)
                assert next(feed).index == number + 1
                token_service.is_down = number == 1
                time.sleep(token_service.life + 1)  # Every token so far has expired.
                token_service.is_down = False
        token_service.life = 600
        assert "same 3 decisions" in deployment.command("audit").stdout
        assert (worker.process.poll(), worker.probe("/healthz")[0]) == (None, 200)
        shown = worker.log + repr(deployment.connection) + str([child.cmdline() for child in worker.children()])
        assert not any(secret in shown for secret in (SECRET, *token_service.issued))


def test_an_audience_is_sent_only_if_it_is_given(token_service):
    Connection(**token_service.settings).token()
    Connection(**token_service.settings, oauth_audience="https://kafka.example").token()
    assert (len(token_service.issued), token_service.audiences) == (2, ["https://kafka.example"])


def test_a_token_from_a_command(secured, tmp_path):
    token = unsigned_token(life=3600)
    (tmp_path / "a token").write_text(token + "\n")
    settings = secured.oauth | {"oauth_token_command": f"cat '{tmp_path}/a token'"}
    with Deployment(folder=tmp_path, partitions=1, **settings) as deployment:
        worker = deployment.worker("--log-level", "debug")
        assert deployment.command("publish", "example:stampede").returncode == 0
        deployment.settle()
        assert deployment.command("tail", "decisions", "--no-follow").stdout.count("\n") == 7
        assert token not in worker.log


def test_each_way_of_getting_no_token_gives_one_clear_line(secured, token_service):
    def by_command(code):
        return secured.oauth | {"oauth_token_command": f'{sys.executable} -c "{code}"'}

    token_service.life = 600
    for settings, phrase in (
        (token_service.settings | {"oauth_client_secret": "wrong-secret"}, "answers 401 invalid_client"),
        (token_service.settings | {"oauth_scope": "mail"}, "refused the login"),
        (token_service.settings | {"oauth_ca": str(secured.folder / "other-ca.crt")}, "FDRSTREAM_OAUTH_CA"),
        (token_service.settings | {"oauth_client_id": ""}, "needs --oauth-client-id"),
        (by_command("exit('wrong-secret')"), "ended with status 1"),
        (by_command("print('Bearer wrong-secret')"), "must give a bare token"),
        (by_command(f"print('{unsigned_token(life=-5)}')"), "has expired"),
        (secured.oauth | {"oauth_token_command": "no-such-program wrong-secret"}, "cannot run"),
        (secured.oauth, "needs either"),
    ):
        result = fdrstream("audit", environment=environment(settings))
        assert_one_clear_line(result, phrase)
        assert "wrong-secret" not in result.stderr
