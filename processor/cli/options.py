"""Groups of flags that several commands share. Each group reaches its command as one argument."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from processor.common.errors import FdrstreamError

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.engine.events import Configuration

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
PORT = click.IntRange(0, 65535)


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    """A flag that can also be set as FDRSTREAM_<FLAG>."""
    variable = settings.pop("envvar", "FDRSTREAM_" + flag.removeprefix("--").replace("-", "_").upper())
    return click.option(flag, *names, envvar=variable, show_envvar=True, **settings)


def group(argument: str, build: Callable[..., object], flags: list[Decorator]) -> Decorator:
    """Adds the flags to a command, which gets `build` of their values as `argument`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gathered(**values: Any) -> Any:
            built = build(**{name: values.pop(name) for name in names})
            return command(**values, **{argument: built})

        earlier = list(getattr(command, "__click_params__", ()))
        for flag in reversed(flags):
            flag(gathered)
        names = [each.name for each in gathered.__click_params__ if each not in earlier]  # type: ignore[attr-defined]
        return gathered

    return decorate


def _connection(
    sasl_password_file: str | None,
    oauth_client_secret_file: str | None,
    client_setting: tuple[str, ...],
    client_settings_file: str | None,
    **given: str | None,
) -> Connection:
    from processor.cluster.client_settings import parse
    from processor.cluster.connection import Connection, read_secret

    in_file = read_secret(client_settings_file).splitlines() if client_settings_file else []
    return Connection.from_environment(
        sasl_password=sasl_password_file and read_secret(sasl_password_file),
        oauth_client_secret=oauth_client_secret_file and read_secret(oauth_client_secret_file),
        client_settings=parse([*in_file, *client_setting]),
        **given,
    )


kafka_options = group(
    argument="connection",
    build=_connection,
    flags=[
        option(
            "--brokers",
            metavar="HOST:PORT",
            help="Kafka's addresses, with commas between. Default: 127.0.0.1:9092.",
        ),
        option("--namespace", metavar="NAME", help="Put NAME. before every topic, group and transactional id."),
        option("--schema-registry", metavar="URL", help="A Confluent-compatible schema registry."),
        option(
            "--security-protocol",
            metavar="NAME",
            type=click.Choice(["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"], case_sensitive=False),
            help="PLAINTEXT (default), SSL, SASL_PLAINTEXT or SASL_SSL.",
        ),
        option(
            "--sasl-mechanism",
            metavar="NAME",
            type=click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"], case_sensitive=False),
            help="PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 (default) or OAUTHBEARER.",
        ),
        option("--sasl-username", metavar="NAME"),
        option("--sasl-password-file", metavar="FILE", help="Or put the password in FDRSTREAM_SASL_PASSWORD."),
        option("--oauth-token-command", metavar="COMMAND", help="For OAUTHBEARER: a command that prints a token."),
        option("--oauth-token-url", metavar="URL", help="Or an OIDC provider's token endpoint."),
        option("--oauth-client-id", metavar="NAME"),
        option("--oauth-client-secret-file", metavar="FILE", help="Or put it in FDRSTREAM_OAUTH_CLIENT_SECRET."),
        option("--oauth-scope", metavar="SCOPE"),
        option("--oauth-audience", metavar="NAME", help="The API that the token is for. Auth0 needs it."),
        option("--oauth-extensions", metavar="NAME=VALUE", help="SASL extensions, with commas between."),
        option("--ssl-ca", metavar="FILE", help="The certificates to trust, as PEM. Default: the system's."),
        option("--ssl-cert", metavar="FILE", help="The client's certificate, for mutual TLS."),
        option("--ssl-key", metavar="FILE", help="Its key. A password goes in FDRSTREAM_SSL_KEY_PASSWORD."),
        click.option(
            "--client-setting",
            multiple=True,
            metavar="NAME=VALUE",
            help="One of librdkafka's settings, for every Kafka client. Or list them in FDRSTREAM_CLIENT_SETTINGS.",
        ),
        click.option("--client-settings-file", metavar="FILE", help="The same, one on each line."),
    ],
)


def pairs(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    if bad := [text for text in texts if "=" not in text]:
        raise FdrstreamError(f"{flag} takes NAME=VALUE, not {bad[0]!r}")
    return {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in texts)}


def _parameter_value(text: str) -> object:
    if "," in text:
        return [_parameter_value(term.strip()) for term in text.strip("[]").split(",")]
    for parse in (lambda: json.loads(text.lower()), lambda: float(text)):
        try:
            return parse()
        except (ValueError, RecursionError):
            continue
    return text


def parameters(texts: tuple[str, ...]) -> dict[str, object]:
    return {name: _parameter_value(text) for name, text in pairs("--set", texts).items()}


def checked_configuration(procedure: str | None, alpha: float | None, params: dict[str, object]) -> Configuration:
    from processor.common.errors import Refusal
    from processor.engine.events import Configuration
    from processor.procedures.catalogue import resolve_settings

    try:
        resolve_settings(procedure, alpha, params)
    except Refusal as refusal:
        raise FdrstreamError(refusal.message) from None
    return Configuration(procedure=procedure, alpha=alpha, params=params)


def configurations(procedures: tuple[str, ...], alpha: float, params: dict[str, object]) -> list[Configuration]:
    """For several rules at once: each takes those of the parameters that it has. `bh` is the offline yardstick."""
    from processor.engine.events import Configuration
    from processor.procedures.catalogue import CATALOGUE, parameters_of
    from processor.study.offline import OFFLINE_BH

    built = []
    unused = set(params)
    for name in dict.fromkeys(name for names in procedures for name in names.split(",")):
        known = {each.name for each in parameters_of(CATALOGUE[name])} if name in CATALOGUE else set()
        unused -= known
        own = {key: value for key, value in params.items() if key in known}
        checked_configuration(procedure=None if name == OFFLINE_BH else name, alpha=alpha, params=own)
        built.append(Configuration(procedure=name, alpha=alpha, params=own))
    if unused:
        raise FdrstreamError(f"none of these procedures has a parameter {unused.pop()!r}")
    return built


def _configuration(procedure: str | None, alpha: float | None, settings: tuple[str, ...]) -> Configuration | None:
    if procedure is None and alpha is None and not settings:
        return None
    return checked_configuration(procedure, alpha, parameters(settings))


set_option = click.option(
    "--set", "settings", multiple=True, metavar="NAME=VALUE", help="A parameter of the procedure."
)
procedure_options = group(
    argument="configuration",
    build=_configuration,
    flags=[
        click.option(
            "--procedure", metavar="NAME", help="For streams that the file does not configure. Default: ledger."
        ),
        click.option("--alpha", type=float, help="Their target error rate. Default: 0.05."),
        set_option,
    ],
)
