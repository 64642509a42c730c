import subprocess
import sys

import pytest

from softgauge.config import load_config, load_target
from softgauge.servers.preflight import load_installation
from softgauge_estimators.errors import InputError
from tests.service.runtime.support import HEAD, config, sensor, source

MIXED = """version = 1
[sources.plc]
protocol = "modbus"
url = "tcp://127.0.0.1:5020"
[sources.dcs]
protocol = "opcua"
url = "opc.tcp://127.0.0.1:4841"
security = "none"
username = "reader"
password = { env = "A_VARIABLE_THAT_IS_NOT_SET" }
[sensors.r1]
model = "cstr"
period = "3 s"
estimator = "ekf"
parameters = { volume = "2000 L" }
[sensors.r1.signals]
feed_flow = { source = "dcs", node = "nsu=urn:plant;s=FT101", unit = "m^3/h", noise = 0.036 }
feed_temperature = { value = "22 degC" }
coolant_temperature = { value = 5, unit = "degC" }
[sensors.r1.signals.temperature]
source = "plc"
table = "input"
address = 0
type = "int16"
card = "siemens-4-20mA"
range = [0, 150]
unit = "degC"
delay = "12 s"
column = "TT101"
"""


@pytest.fixture
def written(tmp_path):
    def write(content):
        (tmp_path / "site.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "site.toml"

    return write


def refusal(load, *arguments):
    with pytest.raises(InputError) as raised:
        load(*arguments)
    return str(raised.value)


def test_values_arrive_in_the_models_units(written):
    _, r1 = load_target(written(MIXED))
    assert r1.signals["feed_temperature"].constant == pytest.approx(295.15)
    assert r1.signals["coolant_temperature"].constant == pytest.approx(278.15)
    assert r1.signals["feed_flow"].rules.noise == pytest.approx(1e-5)
    assert r1.model.parameters["volume"].value == pytest.approx(2)
    assert r1.model.measurements["temperature"].delay == 12
    built = r1.build()
    assert built.period == 3
    assert "jacket_temperature" not in built.signals and "coolant_flow" in built.signals


def test_offline_loading_needs_no_secret_and_no_protocol_library(written):
    code = (
        f"import sys; from softgauge.config import load_target; load_target({str(written(MIXED))!r});"
        "print([name for name in ('asyncua', 'pymodbus', 'fastapi', 'polars') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_live_loading_wants_secrets_and_every_input(written):
    message = refusal(load_installation, written(MIXED))
    assert "sources.dcs.password: the environment variable" in message
    assert "sensors.r1.signals.coolant_flow: is needed" in message
    assert "Add [sensors.r1.signals.coolant_flow]" in message and 'value = "NUMBER m^3/s"' in message


def test_every_problem_is_listed_once_with_its_place(written):
    text = (
        MIXED.replace('"3 s"', '"3 kg"\nestimater = 1')
        .replace("address = 0", "address = -1\nacuracy = 1")
        .replace('"22 degC"', '"22 bar"')
        .replace("volume =", "volum =")
        .replace("tcp://127.0.0.1:5020", "ftp://x")
        .replace('"ekf"', '"kalman"')
    ) + '[http]\nlisten = "0.0.0.0:80"\n[storge]\n[cards.mine]\ncounts = [5, 1]\n'
    lines = refusal(load_installation, written(text)).splitlines()[1:]
    places = {line.strip().partition(": ")[0] for line in lines}
    assert places >= {
        *("top level", "http", "cards.mine", "sources.plc.url", "sensors.r1", "sensors.r1.period"),
        *("sensors.r1.parameters", "sensors.r1.signals.feed_temperature.value"),
        *("sensors.r1.signals.temperature", "sensors.r1.signals.temperature.address"),
        "sensors.r1.signals.coolant_flow",
    }
    for word in ("'acuracy'", "'estimater'", "'kalman'", "'storge'"):
        assert sum(word in line for line in lines) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_load(written, encoding):
    assert "r1" in load_config(written(("# 22 °C\n" + MIXED).replace("\n", "\r\n").encode(encoding))).sensors


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("version = 2\nnew_thing = 1", "upgrade softgauge"),
        ("version = 1\n[a\n", "not valid TOML.*line 2"),
        ("version = 1\n# °C".encode("latin-1"), "line 2: this is not UTF-8"),
        ("version =\u00a01", "column 10, which is a no-break space"),
        ("", "version = 1"),
        ("version = true", "version = 1"),
        ("version = 1\nsensors = 3", "sensors: must be a table"),
        ('version = 1\n[sensors."a.b"]\nmodel = "cstr"', "node ids"),
        ('version = 1\n[sensors."a/b"]\nmodel = "cstr"', "URLs"),
        ('version = 1\n[sensors.a]\nmodel = "nowhere.py:m"', "sensors.a.model: there is no model file"),
        ('version = 1\n[sensors.a]\nmodel = "cstr"\nestimator = 4', "sensors.a.estimator"),
        ('version = 1\n[sensors.a]\nmodel = "cstr"\nsignals.temperature.value = 300', "cannot be a constant"),
        ('version = 1\n[sensors.a]\nmodel = "cstr"\nsignals.feed_temperature.value = 22', "outside 200"),
        ('version = 1\n[sensors.a]\nmodel = "cstr"\nsignals.feed_flow.address = 1', "needs a source"),
        (MIXED + "acuracy = 1", "did you mean 'accuracy'"),
        (MIXED + '[http]\ntoken = "hunter2"', "say where the secret is kept"),
    ],
)
def test_mistakes_are_named(written, content, words):
    with pytest.raises(InputError, match=words) as raised:
        load_config(written(content))
    assert "hunter2" not in str(raised.value)


@pytest.mark.slow
def test_no_value_of_the_wrong_type_gives_a_traceback(written):
    import tomlkit

    from softgauge.servers.preflight import install

    extra = (
        '[sensors.r1.write.c_a]\nsource = "plc"\nsignal = "c_a"\n'
        '[sensors.r1.samples.c_a]\nsource = "plc"\nsignal = "feed_flow"\ndelay = 5\n'
        'trigger = {signal = "feed_flow"}\n'
    )
    keys = "options = {}\nstates = {c_a = {initial = 1, bounds = [0, 5]}}\nestimator = {kind = 'ekf'}"
    document = tomlkit.parse(config(keys, extra, without=["jacket_temperature", "coolant_flow"])).unwrap()

    def places(table):
        for key, value in table.items():
            yield table, key
            if isinstance(value, dict) and key not in ("feed_temperature", "coolant_temperature"):
                yield from places(value)

    for table, key in list(places(document)):
        right = table[key]
        for table[key] in ([{}], {"x": []}, -1.5):
            with pytest.raises(InputError):
                install(document, written(""), lambda _: float)
        table[key] = right


def test_targets(written):
    assert load_target("cstr")[1].build().period == 6
    assert "did you mean 'cstr'" in refusal(load_target, "cstrr")
    assert "cannot read gone.toml" in refusal(load_target, "gone.toml")
    path = written(HEAD + source() + sensor("a") + sensor("b"))
    assert "--sensor: a, b" in refusal(load_target, path)
    assert "unknown sensor 'c'" in refusal(load_target, path, "c")
    assert load_target(path, "b")[1].name == "b"


def test_only_sensors_with_equal_tuning_share_a_core(written):
    others = sensor("c", keys="parameters.volume = 3") + sensor("d", signal_keys="spike = 5")
    site = load_installation(written(HEAD + source() + sensor("a") + sensor("b") + others))
    a, b, c, d = (each.sensor for each in site.sensors.values())
    assert a is not b and a.observer is b.observer
    assert c.observer is not a.observer and d.observer is not a.observer


def test_a_poll_too_slow_for_its_sensor_is_refused(written):
    text = config().replace('cstr"\n', 'cstr"\npoll = "1 min"\n', 1)
    assert "shorten poll or set stale_after" in refusal(load_installation, written(text))
