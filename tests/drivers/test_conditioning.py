import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge_drivers.cards import PRESETS, Card
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.sensor.settings import SignalRules

SIEMENS = {"card": "siemens-4-20mA", "range": [0, 150], "unit": "degC"}


def conditioner(model_unit="K", cards=None, **keys):
    return Conditioner(Conditioning.parse(keys, "signal"), model_unit, cards)


@pytest.mark.parametrize(
    ("keys", "model_unit", "raw", "expected"),
    [
        ({}, "K", 300, 300),
        (SIEMENS, "K", 6912, 310.65),
        ({"card": "siemens-4-20mA-on-0-20mA", "range": [0, 16]}, "m", 13824, 6),
        ({"card": "allen-bradley-0-10V", "range": [0, 100], "unit": "%"}, "1", 8191.75, 0.25),
        ({"card": "4-20mA", "range": [100, 0]}, "m", 8, 75),
        ({"card": "4-20mA", "range": [0, 72], "unit": "m3/h", "square_root": True}, "m^3/s", 8, 0.01),
        ({"card": "4-20mA", "range": [0, 72], "square_root": True}, "m^3/h", 3.9, 0),
        ({"card": "4-20mA", "range": [0, 72], "square_root": True, "cutoff": 5}, "m^3/h", 4.05, 0),
        ({"scale": 0.1, "offset": -40, "unit": "degF"}, "K", 720, 273.15),
        ({"unit": "bar", "gauge": True}, "kPa", 2, 301.325),
        ({"unit": "barg", "atmosphere": "850 mbar"}, "Pa", -0.5, 35000),
        ({"unit": "degF", "difference": True}, "K", 9, 5),
    ],
)
def test_scales_to_the_models_unit(keys, model_unit, raw, expected):
    assert conditioner(model_unit, **keys)(Reading(raw, 12.0)) == (pytest.approx(expected), 12, "good", None)


@pytest.mark.parametrize(
    ("milliamps", "quality"),
    [
        (1.2, "bad"),
        (3.6, "bad"),
        (3.7, "uncertain"),
        (3.8, "uncertain"),
        (3.9, "good"),
        (20.4, "good"),
        (20.5, "uncertain"),
        (20.9, "uncertain"),
        (21, "bad"),
    ],
)
def test_namur_ne_43(milliamps, quality):
    signal, counts = conditioner(**SIEMENS), round(1728 * (milliamps - 4))
    reading = signal(Reading(counts, 0))
    assert reading.quality == quality
    assert math.isnan(reading.value) == (quality == "bad")
    assert signal.electrical(counts) == (pytest.approx(milliamps, abs=1e-3), "mA")


@pytest.mark.parametrize(
    ("card", "raw"),
    [
        ("siemens-0-10V", 32767),
        ("siemens-4-20mA", -32768),
        *(("wago-4-20mA", raw) for raw in (3, 32761, 32767)),
    ],
)
def test_each_card_has_its_own_fault_codes(card, raw):
    signal = conditioner(card=card, range=[0, 1])
    assert signal(Reading(raw, 0)).quality is Quality.BAD and signal.electrical(raw) is None


@pytest.mark.parametrize(
    ("card", "qualities"),
    [
        ("allen-bradley-0-10V", {0: "good", 32766: "good", 32767: "uncertain"}),
        ("wago-4-20mA-no-status", {0: "bad", 1: "good", 3: "good", 16383: "good", 32767: "uncertain"}),
        ("twelve-bit", {819: "good", 4094: "good", 4095: "uncertain"}),
        ("no-room-below", {0: "uncertain", 1: "good"}),
        ("clipping", {0: "uncertain", 9999: "good", 10000: "uncertain"}),
    ],
)
def test_failures_20_and_21_the_end_of_a_cards_counts_is_not_good_but_can_be_written(card, qualities):
    cards = {
        "twelve-bit": Card(counts=(819, 4095)),
        "no-room-below": Card(counts=(0, 65535), transmitter="4-20mA"),
        "clipping": Card(counts=(0, 10000), rails=(0, 10000)),
    }
    signal = conditioner(cards=cards, card=card, range=[0, 1])
    assert {raw: signal(Reading(raw, 0)).quality for raw in qualities} == qualities
    assert [raw for raw in qualities if signal.objection_to_writing(raw)] == [0] * (qualities.get(0) == "bad")


def test_a_model_may_itself_be_in_a_gauge_unit():
    assert conditioner("barg").to_model(2) == pytest.approx(2)
    assert conditioner("barg", unit="bar").to_model(2) == pytest.approx(0.98675)
    assert conditioner("barg", unit="kPa", gauge=True).to_model(200) == pytest.approx(2)
    doubted = [
        unit
        for unit in (None, "bar", "bara", "psig")
        if Conditioning(unit=unit).may_lose_an_atmosphere("barg")
    ]
    assert doubted == ["bar"]


def test_a_card_of_the_users_own():
    cards = {"mine": Card(counts=(800, 4000), transmitter="1-5V", fault_codes=(2400,))}
    signal = conditioner(cards=cards, card="mine", range=[0, 32])
    assert signal(Reading(1600, 0)).value == 8 and signal.electrical(1600) == (2, "V")
    assert signal(Reading(2400, 0)).reason == "fault code 2400"


def test_the_sources_verdict_is_never_improved():
    signal = conditioner(**SIEMENS)
    assert signal(Reading(0, 1, Quality.UNCERTAIN, "substituted")) == (273.15, 1, "uncertain", "substituted")
    assert signal(Reading.bad(1, "no reply")).reason == "no reply"


@given(st.sampled_from(list(PRESETS)), st.floats(0.1, 0.999), st.booleans())
def test_the_inverse_gives_the_value_back(card, fraction, square_root):
    signal = conditioner("Pa", card=card, range=[0, 10], unit="psig", square_root=square_root)
    value = 101325 + 68947.57 * fraction
    assert signal(Reading(signal.raw(value), 0))[::2] == (pytest.approx(value, rel=1e-3), "good")


@given(st.sampled_from([{"scale": 1e3}, SIEMENS, {"card": "wago-4-20mA", "range": [0, 1]}]), st.floats())
def test_whatever_comes_in_a_reading_is_finite_or_bad(keys, raw):
    reading = conditioner(**keys)(Reading(raw, 0))
    assert math.isfinite(reading.value) != (reading.quality is Quality.BAD)


def test_rules_are_converted_as_spreads_and_as_values():
    rules = conditioner(unit="degF").rules(SignalRules(accuracy=0.9, limits=(32, 212), spike=3))
    assert (rules.accuracy, rules.noise, rules.spike) == (pytest.approx(0.5), None, 3)
    assert rules.limits == pytest.approx((273.15, 373.15))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"card": "4-20mA"}, "card needs range"),
        ({"range": [0, 1]}, "range needs card"),
        ({"card": "siemens-4-20ma", "range": [0, 1]}, "did you mean 'siemens-4-20mA'"),
        ({"card": "4-20mA", "range": [1, 1]}, "must differ"),
        ({"card": "4-20mA", "range": [1, 2], "square_root": True}, "starts at 0"),
        ({**SIEMENS, "scale": 2}, "not both"),
        ({"unit": "bar"}, "cannot convert"),
        ({"gauge": True}, "for pressures"),
        ({"gauge": True, "atmosphere": 1.013}, "with its unit"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        conditioner(**keys)
