import numpy as np
import pytest

from softgauge import Frame, InputError, Model, Sensor, log, root
from softgauge_estimators.calibration.fit import calibrate
from softgauge_estimators.calibration.segments import Reference, Run
from softgauge_estimators.calibration.unknowns import choose
from softgauge_estimators.errors import OperationError
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants import load_plant
from tests.estimators.calibration.tank import TRUTH, build, by_label, laboratory, recorded, run_of


def assert_recovered(found, names, truth=TRUTH):
    for name in names:
        assert abs(found[name].value - truth[name]) < 3.5 * found[name].sd, name


def test_parameters_noise_and_drift_from_wrong_guesses():
    data = recorded(0, 600)
    calibration = calibrate([run_of(data, references=laboratory(data))])
    found = by_label(calibration)
    assert calibration.converged and calibration.weight == 1
    assert_recovered(found, [*TRUTH, "inside.scatter"], TRUTH | {"inside.scatter": 0.2})
    assert found["gain"].sd < 0.03 and found["lag"].sd < 0.2
    assert calibration.changes["parameters"]["gain"]["value"] == pytest.approx(found["gain"].value, rel=1e-4)


def test_a_straight_line_gets_the_interval_of_least_squares():
    model = Model("ramp")
    x = model.state("x", "m", initial=0.0, initial_sd=0.0, drift=0.0, from_reading=False)
    model.derivative(x, model.parameter("speed", "m/s", 1.0))
    model.measure(x, noise=1.0)
    times = np.arange(200.0)
    values = 1.01 * times + np.random.default_rng(0).standard_normal(200)
    frames = [Frame(time, {"x": value}) for time, value in zip(times, values, strict=True)]
    (speed,) = calibrate([Run("run", Sensor(model), frames)], ["speed"]).fitted
    sd = 1 / np.sqrt(times @ times)
    assert speed.value == pytest.approx(times @ values / (times @ times), abs=0.15 * sd)
    assert (speed.high - speed.low) / 2 == pytest.approx(1.96 * sd, rel=1e-3)


def test_what_the_data_says_nothing_about_is_left_alone():
    calibration = calibrate([run_of(recorded(0))])
    lag = by_label(calibration)["lag"]
    assert (lag.determined, lag.value) == (False, 5.0) and lag.low < 1 and lag.high > 100
    assert "lag" not in calibration.changes["parameters"]


def test_a_product_of_two_parameters_is_flagged():
    model = build()
    efficiency = model.parameter("efficiency", "1", 0.8, bounds=(0, None))
    wall, power = model.states["wall"].symbol, model.inputs["power"].symbol
    gain, loss = (model.parameters[name].symbol for name in ("gain", "loss"))
    model.derivatives["wall"] = efficiency * gain * power - loss * wall
    calibration = calibrate([run_of(recorded(0), model)])
    found, written = by_label(calibration), calibration.changes["parameters"]
    assert (found["gain"].partners, found["efficiency"].partners) == (("efficiency",), ("gain",))
    assert found["loss"].partners == () and found["gain"].high > 10 * found["gain"].low
    assert written["gain"]["value"] * written["efficiency"]["value"] == pytest.approx(2.0, rel=0.03)


def test_initial_states_and_parameters_of_each_run():
    starts, gains = {"a": (1.5, -2.0), "b": (-1.0, 2.0)}, {"a": 2.0, "b": 3.0}
    data = {name: recorded(seed, start=starts[name], gain=gains[name]) for seed, name in enumerate("ab")}
    runs = [run_of(each, None, laboratory(each, every=3, sd=0.05), name) for name, each in data.items()]
    calibration = calibrate(runs, ["parameters", "noise", "drift", "wall", "inside"], ["gain"])
    truth = {f"{run}:{name}": starts[run][i] for run in "ab" for i, name in enumerate(["wall", "inside"])}
    truth |= {f"{run}:gain": gain for run, gain in gains.items()}
    assert_recovered(by_label(calibration), truth, truth)
    assert max(by_label(calibration)[name].sd for name in truth) < 0.2
    assert calibration.changes["parameters"]["gain"]["value"] == pytest.approx(2.5, abs=0.1)


def test_a_run_that_the_model_does_not_suit_counts_for_less():
    data = [recorded([0, number], 150) for number in range(3)]
    data[2]["inside"] = np.append(np.full(5, np.nan), data[2]["inside"][:-5])
    runs = [run_of(each, None, laboratory(each, i, every=2, sd=0.05), str(i)) for i, each in enumerate(data)]
    found = by_label(calibrate(runs))
    assert found["lag"].value == pytest.approx(TRUTH["lag"], rel=0.02)
    assert found["2:inside.scatter"].value > 10 * found["0:inside.scatter"].value


def test_a_parameter_that_comes_with_the_runs_is_not_fitted():
    runs = [
        run_of(recorded(seed, gain=gain), tuned(build(), parameters={"gain": gain}), name=str(seed))
        for seed, gain in enumerate([2.0, 3.0])
    ]
    found = by_label(calibrate(runs))
    assert "gain" not in found
    assert_recovered(found, ["loss"])
    with pytest.raises(InputError, match="gain is not the same in all runs"):
        calibrate(runs, ["gain"])


def test_missing_values_spikes_gaps_and_a_lost_input():
    data = recorded(2, 900)
    data["wall"][np.random.default_rng(0).random(900) < 0.2] = np.nan
    data["wall"][[101, 333]] = 500.0
    data["power"][600:680] = np.nan
    data = {name: np.delete(column, slice(200, 300)) for name, column in data.items()}
    calibration = calibrate([run_of(data)])
    assert calibration.steps == 720
    assert_recovered(by_label(calibration), ["gain", "loss", "wall.noise", "wall.drift"])
    assert by_label(calibration)["wall.noise"].high < 0.13


def test_a_dead_time_lines_up_inputs_readings_and_references():
    data = recorded(3, 500, start=(0, 0))
    data["wall"] = np.append(np.full(4, np.nan), data["wall"][:-4])
    found = by_label(calibrate([run_of(data, build(delay=4.0), laboratory(data))]))
    assert_recovered(found, TRUTH)
    assert found["lag"].sd < 0.3


@pytest.mark.parametrize(("declared", "true"), [(2.0, 9), (9.0, 3), (4.0, 4)])
def test_the_dead_time_of_a_measurement(declared, true):
    data = recorded(3, 400, start=(0, 0))
    data["wall"] = np.append(np.full(true, np.nan), data["wall"][:-true])
    calibration = calibrate([run_of(data, build(delay=declared), laboratory(data))])
    found = by_label(calibration)
    assert found["wall.delay"].value == true and found["wall.delay"].high - found["wall.delay"].low == 1
    assert calibration.changes["measurements"]["wall"].get("delay", declared) == true
    assert_recovered(found, TRUTH)


def test_the_dead_time_of_an_input_that_declares_none_is_fitted_if_named():
    data = recorded(3, 400, start=(0, 0))
    data["power"] = np.roll(data["power"], -17)
    data = {name: column[:-17] for name, column in data.items()}
    found = by_label(calibrate([run_of(data)], ["parameters", "noise", "drift", "power.delay"]))
    assert found["power.delay"].value == 17
    assert_recovered(found, ["gain", "loss", "wall.noise"])


def test_a_dead_time_can_be_the_only_unknown():
    data = recorded(3, 200, start=(0, 0))
    data["wall"] = np.append(np.full(5, np.nan), data["wall"][:-5])
    model = tuned(build(delay=3.0), parameters={"gain": 2.0, "loss": 0.1})
    calibration = calibrate([run_of(data, model)], ["delays"])
    assert calibration.converged and calibration.changes["measurements"] == {"wall": {"delay": 5.0}}


def test_a_false_pulse_that_the_sensor_finds_in_hindsight_is_left_out():
    data = recorded(2, 600)
    data["wall"][300:312] += 8
    calibration = calibrate([run_of(data, tuned(build(), parameters={"gain": 1.9, "loss": 0.1}))])
    (struck,) = calibration.left_out
    assert struck.signal == "wall" and 12 <= struck.readings <= 14  # its edges are found to within a step
    assert_recovered(by_label(calibration), ["gain", "loss", "wall.noise", "wall.drift"])


def test_a_measurement_without_a_value_names_its_formula():
    model = Model("acid")
    x = model.state("x", "1", initial=1.0)
    model.derivative(x, -model.parameter("decay", "1/s", 0.01) * x)
    model.measure(model.output("ph", "pH", root(lambda ph: ph**2 + x, 7.0)), noise=0.1)
    frames = [Frame(float(time), {"ph": 7.0}) for time in range(30)]
    with pytest.raises(OperationError, match="root found no solution in output 'ph'"):
        calibrate([Run("run", Sensor(model), frames)])


def test_the_joint_uncertainty_is_that_of_a_bayesian_regression():
    model = Model("line")
    load = model.input("load", "kg")
    model.derivative(model.state("unused", "1", initial=0.0), 0.0)
    slope, offset = model.parameter("slope", "1", -1.0, sd=2.0), model.parameter("offset", "kg", 0.0, sd=3.0)
    model.correlate(slope, offset, 0.6)
    model.measure(slope * load + offset, name="weight", unit="kg", noise=1.0)
    loads = np.linspace(10, 11, 40)
    weights = -2 * loads + 1 + np.random.default_rng(0).standard_normal(40)
    frames = [Frame(float(t), {"load": loads[t], "weight": weights[t]}) for t in range(40)]
    calibration = calibrate([Run("run", Sensor(model), frames)], ["parameters"])
    written = System(tuned(model, **calibration.stated(model, 1.0)))
    design = np.column_stack([loads, np.ones(40)])
    covariance = np.linalg.inv(design.T @ design + np.linalg.inv([[4, 3.6], [3.6, 9]]))
    mean = [-1, 0] + covariance @ design.T @ (weights + loads)
    assert written.nominal_parameters == pytest.approx(mean, abs=0.02)
    for load in (0.0, 10.5):  # the second is where the errors cancel
        sd = np.linalg.norm([load, 1] @ written.offset_map[1:3])
        assert sd == pytest.approx(np.sqrt([load, 1] @ covariance @ [load, 1]), rel=0.1)


def test_the_noise_of_an_input_does_not_shrink_its_gain():
    model = Model("pipe")
    flow = model.input("flow", "L/s", noise=0.1)
    drop = model.state("drop", "bar", initial=3.0, drift=0.0)
    law = model.parameter("gain", "1", 1.5) * flow + model.parameter("offset", "bar", 0.5)
    model.derivative(drop, 5 * (law - drop))
    model.measure(drop, noise=0.05)
    noise = np.random.default_rng(0).standard_normal((2, 600))
    true_flow = np.where(np.arange(600) < 300, 1.0, 1.4)
    logged, measured = true_flow + 0.1 * noise[0], 2 * np.append(1, true_flow[:-1]) + 1 + 0.05 * noise[1]
    frames = [Frame(float(t), {"flow": logged[t], "drop": measured[t]}) for t in range(600)]
    assert np.polyfit(logged[:-1], measured[1:], 1)[0] < 1.7  # what a plain regression makes of it
    found = by_label(calibrate([Run("run", Sensor(model), frames)]))
    assert found["gain"].value == pytest.approx(2.0, rel=0.05)


def test_a_typing_error_in_the_laboratory_is_named_and_does_no_harm():
    data = recorded(4)
    references = laboratory(data)
    references["inside"].values[12] *= 10
    calibration = calibrate([run_of(data, references=references)])
    assert [(each.variable, each.time) for each in calibration.outliers] == [("inside", 125.0)]
    assert by_label(calibration)["lag"].value == pytest.approx(8.0, abs=0.4)


def test_every_batch_starts_from_the_initial_values():
    first, second = recorded(5, 150, start=(0, 0)), recorded(6, 150, start=(0, 0))
    second["time"] += 150
    run = run_of({name: np.append(first[name], second[name]) for name in first}, build(batch=True))
    found = by_label(calibrate([run._replace(actions=[(150.0, Sensor.start_batch)])], (), ["wall"]))
    assert_recovered(found, ["gain", "loss", "wall.noise"])
    assert [abs(found[f"run batch {number}:wall"].value) < 0.3 for number in (1, 2)] == [True, True]


def test_learning_is_slowed_only_on_request():
    model = tuned(build(), parameters={"gain": {"drift": 0.05, "sd": 0.5}, "loss": 0.1})
    run = run_of(recorded(0), model)
    assert "drift" not in calibrate([run]).changes["parameters"]["gain"]
    assert (
        calibrate([run], ["parameters", "noise", "gain.drift"]).changes["parameters"]["gain"]["drift"] < 0.03
    )


def test_a_sensor_that_learns_keeps_the_drift_of_its_states_unless_it_is_named():
    model = tuned(build(), parameters={"gain": {"drift": 1e-3, "sd": 0.5}, "loss": 0.1})
    run = run_of(recorded(0, drift=0), tuned(model, states={"wall": {"drift": 0.2}}))
    calibration = calibrate([run])
    assert by_label(calibration)["wall.drift"].held_up and not calibration.changes["states"]
    assert_recovered(by_label(calibration), ["wall.noise"])
    assert calibrate([run], ["parameters", "noise", "wall.drift"]).changes["states"]["wall"]["drift"] < 0.05


def test_a_bound_holds():
    model = tuned(build(), parameters={"gain": {"bounds": [0, 1.5]}})
    gain = by_label(calibrate([run_of(recorded(0), model)]))["gain"]
    assert (gain.value, gain.high, gain.at_limit) == (pytest.approx(1.5), pytest.approx(1.5), True)


def test_being_held_at_a_bound_is_no_disagreement():
    model = tuned(build(), parameters={"gain": {"drift": 0.05, "sd": 0.5}, "loss": 0.1})
    drift = by_label(calibrate([run_of(recorded(0, 1000), model)]))["gain.drift"]
    assert drift.held_up and drift.widened == pytest.approx(1)


def test_the_default_choice_is_what_the_model_doubts():
    names = [each.name for each in choose(System(load_plant("cstr").build()), ())]
    assert [name for name in names if "." not in name] == ["k0", "ua"]
    assert "temperature.noise" in names and "feed_flow.noise" not in names


@pytest.mark.parametrize(
    ("fit", "per_run", "words"),
    [
        (["gian"], [], "did you mean 'gain'"),
        (["gain.drift"], [], "gain is fixed"),
        (["power.noise"], [], "noise above zero"),
        ([], ["wall.noise"], "cannot fit for each run"),
    ],
)
def test_wrong_names(fit, per_run, words):
    with pytest.raises(InputError, match=words):
        calibrate([run_of(recorded(0, 20))], fit, per_run)


def test_data_that_cannot_be_fitted():
    data = recorded(0, 20)
    with pytest.raises(InputError, match="references: unknown estimate 'outside'"):
        calibrate([run_of(data, references={"outside": Reference(data["time"], data["inside"])})])
    model = build()
    model.derivatives["inside"] = log(0.5 - model.states["wall"].symbol)
    with pytest.raises(OperationError, match="log of a negative number in the derivative of 'inside'"):
        calibrate([run_of(data, model)])
    data["power"][:] = np.nan
    with pytest.raises(InputError, match=r"run: there is no step with all inputs.*waiting for power"):
        calibrate([run_of(data)])
