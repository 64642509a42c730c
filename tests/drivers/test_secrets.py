import traceback

import pytest

from softgauge_drivers.secrets import Secret
from softgauge_estimators.errors import InputError


def test_a_secret_comes_from_the_environment_and_does_not_print(monkeypatch, tmp_path):
    monkeypatch.setenv("PLC_PASSWORD", "hunter2")
    secret = Secret(env="PLC_PASSWORD")
    value = secret.read(tmp_path, "password")
    assert value.get_secret_value() == "hunter2"
    assert "hunter2" not in f"{secret} {secret!r} {secret.model_dump_json()} {value} {value!r}"


@pytest.mark.parametrize("content", [b"h\xc3\xbcnter 2 ", b"\xef\xbb\xbfh\xc3\xbcnter 2 \r\n"])
def test_a_file_loses_only_its_mark_and_line_end(tmp_path, content):
    (tmp_path / "key").write_bytes(content)
    assert Secret(file="key").read(tmp_path, "password").get_secret_value() == "hünter 2 "


@pytest.mark.parametrize("given", ["hunter2", {"hunter2": 1}, {}, {"env": "A", "file": "hunter2"}])
def test_a_secret_written_in_place_is_refused_without_an_echo(given):
    with pytest.raises(InputError, match="password: say where the secret is kept") as error:
        Secret.parse(given, "password")
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "cannot read"), (b"\n", "is empty"), (b"hunter2\xff", "UTF-8"), (b"hunter2\nmore", "one line")],
)
def test_an_unusable_file_is_named_and_its_content_is_not(tmp_path, content, message):
    if content:
        (tmp_path / "key").write_bytes(content)
    with pytest.raises(InputError, match=f"^http.token: .*{message}") as error:
        Secret(file="key").read(tmp_path, "http.token")
    assert "hunter2" not in "".join(traceback.format_exception(error.value))


def test_an_unset_variable_is_named(tmp_path):
    with pytest.raises(InputError, match="SOFTGAUGE_NO_SUCH is not set"):
        Secret(env="SOFTGAUGE_NO_SUCH").read(tmp_path, "password")
