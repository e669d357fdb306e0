import unicodedata

import pytest

from capbit_common.broker import Address, Broker
from capbit_common.config import load_connection, nearest, read_toml
from capbit_common.errors import ConfigError

CLEAN = 'site = "café"\nbroker = "hub"\n'


def connect(**table):
    return load_connection(table).broker


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(" ", "\xa0").encode(),
        unicodedata.normalize("NFD", CLEAN).encode(),
    ],
    ids=["bom", "utf-16", "utf-16-le", "utf-16-be", "crlf", "cr", "no-break spaces", "nfd"],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (path := tmp_path / "site.toml").write_bytes(content)
    assert read_toml(path) == {"site": "café", "broker": "hub"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 1: .*save it as UTF-8"),
        ("\nsite = “city”".encode(), "line 2: curly quotes"),
        (b"a = 200 GB\nb = 1\nc = True", "(?s)line 1: .*in quotes.*line 3: .*write true"),
        (b'ca_file = "C:\\certs"', "backslash"),
        (b"a = 1\na = 2", "line 2: .*already set"),
        (b"a = [1,\n", "line 1"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"PK\x03\x04", "workbook"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_explained(tmp_path, content, message):
    (path := tmp_path / "site.toml").write_bytes(content)
    with pytest.raises(ConfigError, match=message):
        read_toml(path)


def test_a_path_that_is_no_file_is_explained(tmp_path):
    with pytest.raises(ConfigError, match="no such file"):
        read_toml(tmp_path / "site.toml")
    with pytest.raises(ConfigError, match="folder"):
        read_toml(tmp_path)


def test_a_flag_overrides_a_variable_which_overrides_the_file():
    connection = load_connection(
        {"site": "file", "broker": "file", "username": "file", "resources": "ignored"},
        {"site": "flag", "broker": None},
        {"CAPBIT_SITE": "variable", "CAPBIT_BROKER": "variable", "CAPBIT_USERNAME": ""},
    )
    assert connection.site == "flag"
    assert connection.broker == Broker((Address("variable"),), username="file")


def test_a_table_from_python_ignores_the_process_variables(monkeypatch):
    monkeypatch.setenv("CAPBIT_SITE", "elsewhere")
    assert load_connection({}).site == "city"
    assert load_connection(None).site == "elsewhere"


def test_a_problem_names_its_flag_or_variable():
    with pytest.raises(ConfigError) as caught:
        load_connection(None, {"mqtt_version": 4}, {"CAPBIT_SITE": "a/b"})
    places = [problem.split(":")[0] for problem in caught.value.problems]
    assert places == ["CAPBIT_SITE", "--mqtt-version"]


def test_broker_addresses():
    assert connect(broker="a, tcp://b:1, SSL://c, wss://[::1]/x").addresses == (
        Address("a"),
        Address("b", 1),
        Address("c", 8883, "mqtts"),
        Address("::1", 443, "wss", "/x"),
    )


def test_a_login_in_the_url_is_decoded():
    broker = connect(broker=["mqtt://me:p%40ss/w@a", "b"])
    assert (broker.username, broker.password) == ("me", "p@ss/w")


@pytest.mark.parametrize(
    "url",
    ["http://me:secret@a", "mqtt://me:secret", "mqtt://me:1,secret@a", "me:secret@a:99999"],
)
def test_no_message_quotes_a_password(url):
    with pytest.raises(ConfigError) as caught:
        connect(broker=url)
    assert "secret" not in str(caught.value)


def test_a_password_file_lies_beside_the_file_and_can_be_overridden(tmp_path):
    (tmp_path / "password").write_bytes(b"secret\r\n")
    (path := tmp_path / "a.toml").write_text('username = "me"\npassword_file = "password"')
    assert load_connection(path, environ={}).broker.password == "secret"
    assert load_connection(path, environ={"CAPBIT_PASSWORD": "new"}).broker.password == "new"


def test_a_ca_with_a_plain_address_is_not_silently_unencrypted():
    with pytest.raises(ConfigError, match="no TLS"):
        connect(broker="hub:8883", ca_file=__file__)


def test_nearest_suggests_or_lists():
    assert nearest("Capasity", ["unit", "capacity"]) == 'did you mean "capacity"?'
    assert nearest("zzz", ["unit", "capacity"]) == "use one of unit, capacity"
