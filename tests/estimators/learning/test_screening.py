import numpy as np
import pytest

from softgauge_estimators.learning.fitting import fit
from softgauge_estimators.learning.screening import screen
from tests.estimators.learning.plants import history, rmse, sensor_of, wandering

COUNT = 1200


@pytest.fixture
def plant():
    rng = np.random.default_rng(0)
    tags = {
        name: mean + wandering(rng, COUNT) for name, mean in {"feed": 20, "heat": 80, "level": 50}.items()
    }
    return tags, tags["feed"] - 0.5 * tags["heat"] + 50 + 0.1 * rng.normal(size=COUNT)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda tags, y: np.full(COUNT, 3.0), "is constant"),
        (lambda tags, y: 1.8 * tags["heat"] + 32, "duplicates heat"),
        (lambda tags, y: np.where(np.arange(COUNT) < 300, y**2, np.nan), "has no value at 75%"),
        (lambda tags, y: np.cumsum(tags["feed"]), "counter"),
        (lambda tags, y: 3 * y + 0.01 * np.random.default_rng(1).normal(size=COUNT), "nearly a copy"),
        (lambda tags, y: np.append(y[7:], [np.nan] * 7), "shifted in time"),
        (lambda tags, y: np.append([np.nan] * 4, np.repeat(y[::20], 20)[:-4]), "holds results"),
    ],
)
def test_a_tag_that_would_mislead_is_left_out_with_its_reason(plant, make, reason):
    tags, y = plant
    ((tag, why),) = screen(history(tags | {"odd": make(tags, y)}, y)).left_out.items()
    assert (tag.name, reason in why) == ("odd", True)


def test_a_tag_that_the_user_named_is_kept_though_it_seems_to_leak(plant):
    tags, y = plant
    screened = screen(history(tags | {"copy": 2 * y}, y), trusted=True)
    assert not screened.left_out
    assert "copy is used as asked, but it leaks" in screened.notes[0]


def test_wild_values_and_slipped_digits_do_not_reach_the_fit(plant):
    tags, y = plant
    spoiled = tags | {"feed": np.where(np.arange(COUNT) % 200 == 50, -9999, tags["feed"])}
    screened = screen(history(spoiled, np.where(np.arange(COUNT) == 700, 10 * y, y)))
    assert ["6 wild values" in screened.notes[0], "1 wild references" in screened.notes[1]] == [True, True]
    assert rmse(sensor_of(fit(screened)).run(tags)["y"], y) < 0.12


def test_a_shutdown_is_left_out_and_rests_the_sensor(plant):
    tags, y = plant
    off = slice(400, 650)
    tags["feed"][off] = 0.01
    tags["heat"][off] = 20 + 60 * np.exp(-np.arange(250) / 10)
    y[off] = y[399]
    screened = screen(history(tags, y))
    result = sensor_of(fit(screened)).run(tags)
    assert screened.shutdown.tag.name == "feed"
    assert set(result["quality"][off]) == {"bad"}
    assert "feed shows a shutdown" in result["reasons"][500]
    assert rmse(result["y"][700:], y[700:]) < 0.12
    assert screen(history(tags, y), keep_shutdowns=True).shutdown is None


def test_a_stream_that_is_off_at_times_is_no_shutdown(plant):
    tags, y = plant
    side = np.where(np.arange(COUNT) % 300 < 80, 0, tags["level"])
    assert screen(history(tags | {"side": side}, y + 0.3 * side)).shutdown is None
