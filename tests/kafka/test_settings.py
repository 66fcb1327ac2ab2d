import pytest

from spacefluid.cli.config import load_settings
from spacefluid.schemas import InputError
from spacefluid.schemas.broker import OutputSettings

LOGIN = {"sasl_username": "gateway", "sasl_password": "hunter2"}


def load(config=None, **flags):
    return load_settings(OutputSettings, {"brokers": "kafka:9092", "topic": "readings"} | flags, config)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"brokers": "kafka:port"}, "HOST:PORT"),
        ({"brokers": "kafka:70000"}, "HOST:PORT"),
        ({"brokers": " , "}, "HOST:PORT"),
        ({"topic": "air quality"}, "letters, digits"),
        ({"topic": "x" * 245}, "give --samples-topic"),
        ({"samples_topic": "readings"}, "its own output"),
        ({"assignments_topic": "readings"}, "its own output"),
        ({"assignments_topic": "readings.samples"}, "the topic of samples"),
        ({"assignments_topic": "same", "feed_topic": "same"}, "the topic of assignments"),
        ({"feed_topic": "spacefluid.writers"}, "the topic of writers"),
        ({"sasl_password": "hunter2"}, "go together"),
        ({"security_protocol": "sasl_ssl"}, "needs --sasl-username"),
        ({"security_protocol": "SSL", **LOGIN}, "needs --security-protocol SASL_SSL"),
        ({"security_protocol": "PLAINTEXT", "tls_ca": "ca.pem"}, "need --security-protocol SSL"),
        ({"kafka_option": ["hunter2"]}, "KEY=VALUE"),
        ({"kafka_option": ["isolation_level=hunter2"]}, "isolation_level cannot be set"),
    ],
)
def test_wrong_settings_are_refused_without_showing_a_secret(flags, words):
    with pytest.raises(InputError, match=words) as caught:
        load(**flags)
    assert "hunter2" not in str(caught.value)


def test_brokers_as_people_write_them():
    assert load(brokers="SASL_SSL://a.example:9093, b [::1]:1").brokers == "a.example:9093,b:9092,[::1]:1"
    assert load(brokers=["a:1", "b:2"]).brokers == "a:1,b:2"


def test_a_password_is_sent_under_tls_unless_told_otherwise():
    given = [{}, {"tls_ca": "ca.pem"}, LOGIN, LOGIN | {"security_protocol": "SASL_PLAINTEXT"}]
    assert [load(**flags).protocol for flags in given] == ["PLAINTEXT", "SSL", "SASL_SSL", "SASL_PLAINTEXT"]


def test_options_from_a_toml_table_stay_secret(tmp_path):
    config = tmp_path / "spacefluid.toml"
    config.write_text('[kafka-option]\nclient.id = "hunter2"\n"check.crcs" = false\nlinger_ms = 5\n')
    settings = load(config, **LOGIN)
    assert settings.options == {"client.id": "hunter2", "check.crcs": "false", "linger_ms": "5"}
    assert "hunter2" not in repr(settings) + settings.model_dump_json()
