"""The page's arithmetic, called in the browser."""

import math
import random
import re

import pytest

pytestmark = pytest.mark.slow

_CALL = """async ([module, name, cases]) => {
  const exported = await import(`./web/${module}.js`);
  return cases.map((each) => exported[name](...each));
}"""
_LOWERED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--", "\u202f")


@pytest.fixture
def call(demo, visit):
    page = visit(demo, unlocked=False)
    return lambda module, name, cases: page.evaluate(_CALL, [module, name, [list(each) for each in cases]])


def read(text):
    return float(text.translate(_LOWERED).replace("×10", "e"))


def test_digits_follow_the_sd(call):
    expected = {
        (1104.94, 9.1): ("1105", "9"),
        (1104.94, 1.23): ("1104.9", "1.2"),
        (0.947512, 0.00082): ("0.9475", "0.0008"),
        (86156, 3022): ("86\u202f200", "3000"),
        (4.6612e9, 1.4e8): ("4.66×10⁹", "0.14×10⁹"),
        (-2.5e-6, 1e-7): ("−2.50×10⁻⁶", "0.10×10⁻⁶"),
        (-0.0001, 0.014): ("0.000", "0.014"),
        (310.57766, None): ("310.58", ""),
        (0, 0): ("0", ""),
        (None, 3): ("—", ""),
    }
    shown = call("numbers", "measured", expected)
    assert [(each["value"], each["sd"]) for each in shown] == list(expected.values())


def test_what_is_shown_is_the_value_at_any_magnitude(call):
    draw = random.Random(1).uniform
    values = [draw(-1, 1) * 10 ** draw(-30, 30) for _ in range(3000)]
    cases = [(value, abs(value) * 10 ** draw(-5, 2)) for value in values]
    for (value, sd), shown in zip(cases, call("numbers", "measured", cases), strict=True):
        assert abs(read(shown["value"]) - value) <= 0.15 * sd
        assert read(shown["sd"]) == pytest.approx(sd, rel=0.15, abs=0)
    for name, tolerance in (("plain", 1e-4), ("exact", 1e-6)):
        shown = call("numbers", name, [[each] for each in values])
        assert all(math.isclose(read(a), b, rel_tol=tolerance) for a, b in zip(shown, values, strict=True))


def test_units_durations_and_ticks(call):
    units = {
        "mol/m^3": "mol/m³",
        "J/(m^3 K)": "J/(m³·K)",
        "degC": "°C",
        "1": "",
        "1/d": "d⁻¹",
        "m^0.5": "m^0.5",
    }
    assert call("numbers", "unitText", zip(units)) == list(units.values())
    lengths = {0: "0 s", 1.2: "1.2 s", 59.7: "1 min", 900: "15 min", 7190: "2 h", 90000: "1 d 1 h"}
    assert call("times", "duration", zip(lengths)) == list(lengths.values())
    assert call("numbers", "tickTexts", [([0.25, 0.5], 0.25)]) == [["0.25", "0.50"]]


def test_a_line_breaks_at_bad_values_and_at_missing_steps(call):
    columns = {"value": [1, 2, 3, 4], "sd": [1] * 4, "quality": ["good", "bad", "good", "good"]}
    [series] = call("charts/series", "toSeries", [([0, 1, 2, 50], columns, 3)])
    assert series["value"] == [1, None, 3, None, 4]


def test_after_the_clock_is_set_back_a_line_ends_in_the_newest_steps(call):
    columns = {"value": [1, 2, 3, 4, 5, 6], "sd": [1] * 6, "quality": ["good"] * 6}
    [series] = call("charts/series", "toSeries", [([0, 1, 2, 3, 1, 2], columns, 3)])
    assert (series["x"], series["value"]) == ([0, 1, 2], [1, 5, 6])


def test_a_margin_is_clear_only_with_its_whole_band_and_a_good_estimate(call):
    expected = {
        ("good", 0.1, 4): "good: Clear",
        ("uncertain", 0.1, 4): "uncertain: Seems clear",
        ("good", 0.1, 1.1): "uncertain: May be in the warning",
        ("good", 0.1, 0.5): "uncertain: In the warning",
        ("good", 0.1, 0.1): "bad: May be past",
        ("good", None, -0.1): "bad: Past",
        ("bad", None, None): "bad: .*not known",
    }
    cases = [({"limit": 1, "warning": 2}, {"quality": quality, "sd": sd}, at) for quality, sd, at in expected]
    for verdict, pattern in zip(call("views/margin", "verdict", cases), expected.values(), strict=True):
        assert re.match(pattern, f"{verdict['state']}: {verdict['text']}")


def test_a_band_stops_at_the_bounds_and_so_does_the_room_made_for_it(call):
    series = {"value": [0.1, 0.95, None], "sd": [0.2, 0.2, 0.2]}
    lower, upper = call("charts/series", "bandEdge", [(series, side, [0, 1]) for side in (-1, 1)])
    assert (lower, upper) == ([0, pytest.approx(0.55), None], [0.5, 1, None])
    assert call("charts/series", "valueRange", [(series, [], [0, 1])]) == [pytest.approx([-0.12, 1.12])]


def test_the_verdict_on_the_laboratory_record(call):
    def record(errors, limit=2, signals=(), held=()):
        samples = [{"error": each, "limit": limit, "held": each in held, "time": 0} for each in errors]
        return {"unit": "K", "signals": list(signals), "samples": samples}

    cases = [
        (
            record([1, -1, 1]),
            False,
            "good: Agrees.* 3 of the last 3 in the band, typical error 1.00 K, latest 2 h ago",
        ),
        (record([3] * 30 + [1] * 20), False, "good: .* 20 of the last 20"),
        (record([3] * 3 + [1] * 17), False, "good: .* 17 of the last 20"),
        (record([3] * 4 + [1] * 16), False, "uncertain: Disagrees"),
        (record([3, 3]), False, "uncertain: Disagrees"),
        (record([1, 1, 1]), True, "uncertain: Disagrees"),
        (record([1, 1, 1], signals=["ewma"]), False, "uncertain: The latest lab samples are off"),
        (record([1, 1, 1, 99], held=[99]), False, "None: Apart from a held lab sample: 3 of the last 3"),
        (record([1]), False, "None: Too few"),
        (record([9, 9, 9], limit=None), False, "None: Against the lab: typical error 9.0 K"),
        (None, False, "None: Not yet"),
    ]
    verdicts = call("sensor/verdict", "labVerdict", [(each, doubt, 7200) for each, doubt, _ in cases])
    for verdict, (_, _, pattern) in zip(verdicts, cases, strict=True):
        assert re.match(pattern, f"{verdict['state']}: {verdict['text']}")


def test_contributions_are_ranked_and_add_up_to_the_whole_change(call):
    sizes = [1, -9, 3, 0.1, 0.2, 5, -4, 2, 6, 0.3]
    [bars] = call("views/contributions", "ranked", [(list("abcdefghij"), sizes, 10)])
    assert [each["text"] for each in bars] == [*"bifgcha", "3 others", "Lab samples"]
    assert sum(each["size"] for each in bars) == pytest.approx(10)
