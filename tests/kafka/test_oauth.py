"""Getting tokens. test_connecting.py logs in to a real broker with them."""

import pytest
from pydantic import ValidationError
from support.broker import make_certificate
from support.tokens import CLIENT_ID, SECRET, TokenServer, jwt
from support.topics import connect

from spacefluid.connectors.kafka.errors import BrokerUnavailable
from spacefluid.connectors.kafka.oauth import Tokens
from spacefluid.schemas import SpacefluidError
from spacefluid.schemas.broker import ClientSettings

LOGIN = {"sasl_mechanism": "oauthbearer", "sasl_username": CLIENT_ID, "sasl_password": SECRET}


@pytest.fixture
def server():
    with TokenServer(life=100) as server:
        yield server


def tokens_of(server, clock=lambda: 0, **changes):
    client = connect("127.0.0.1", **LOGIN | {"oauth_token_url": server.url} | changes)
    return Tokens(client.settings, client.scrubbed, clock)


def test_a_token_is_kept_then_renewed_and_outlasts_a_failed_renewal(server, caplog):
    now = 0
    tokens = tokens_of(server, lambda: now, oauth_scope="read write", oauth_audience="kafka")
    first = tokens.current()
    assert server.forms == [{"grant_type": "client_credentials", "scope": "read write", "audience": "kafka"}]
    now = 74
    assert tokens.current() == first
    now = 76
    assert tokens.current().text == server.issued[1]

    now, server.status = 170, 503
    assert tokens.current().text == tokens.current().text == server.issued[1]
    assert (len(server.forms), caplog.text.count("could not be renewed")) == (3, 1)
    now = 177
    with pytest.raises(BrokerUnavailable, match="status 503"):
        tokens.current()
    now, server.status = 179, 200
    assert tokens.current().text == server.issued[2]


@pytest.mark.parametrize(
    ("answer", "life"),
    [
        ({"access_token": "opaque", "expires_in": "60"}, 60),
        ({"access_token": jwt(exp=40)}, 40),
        ({"access_token": jwt(exp=40), "expires_in": 3600}, 40),
        ({"access_token": "a.b.c", "expires_in": None}, 300),
    ],
)
def test_a_token_s_life_is_the_least_that_is_stated(server, answer, life):
    server.answer = answer
    assert tokens_of(server).current().expires_at == life


@pytest.mark.parametrize(
    ("status", "answer", "words", "passing"),
    [
        (200, b"<html>Sign in</html>", "holds no access token", False),
        (200, {"access_token": "a\x01b=c"}, "holds no access token", False),
        (302, b"", "status 302", False),
        (400, {"error": "invalid_scope"}, r"\(invalid_scope\); check .*--oauth-scope", False),
        (429, b"", "no token for now", True),
    ],
)
def test_a_bad_answer_is_explained(server, status, answer, words, passing):
    server.status, server.answer = status, answer
    with pytest.raises(SpacefluidError, match=words) as raised:
        tokens_of(server).current()
    assert isinstance(raised.value, BrokerUnavailable) == passing


def test_a_wrong_secret_is_named_but_not_shown(server):
    with pytest.raises(SpacefluidError, match=r"invalid_client: no client has the secret \*\*\*\)"):
        tokens_of(server, sasl_password="hunter2").current()


def test_a_token_server_must_be_trusted(tmp_path):
    ca, _ = make_certificate(tmp_path, "ca")
    with TokenServer(tls=make_certificate(tmp_path, "server", signed_by="ca")) as server:
        with pytest.raises(SpacefluidError, match="check --oauth-ca"):
            tokens_of(server).current()
        assert not server.forms
        assert tokens_of(server, oauth_ca=ca).current().text == server.issued[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (LOGIN, "go together"),
        ({"oauth_scope": "kafka"}, "need --sasl-mechanism OAUTHBEARER"),
        ({"sasl_mechanism": "OAUTHBEARER", "oauth_token_url": "https://id.invalid"}, "id and secret"),
        (LOGIN | {"oauth_token_url": "http://id.invalid/token"}, "https://"),
        (LOGIN | {"oauth_token_url": "file:///token"}, "https://"),
        (LOGIN | {"oauth_token_url": "https://id.invalid", "oauth_extension": ["auth=x"]}, "KEY=VALUE"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(ValidationError, match=words):
        ClientSettings(**settings)
