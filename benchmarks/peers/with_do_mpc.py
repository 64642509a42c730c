"""do-mpc's estimators, on the very same CasADi equations.

The model is discrete, one RK4 step, which is faster than do-mpc's own IDAS and collocation.
"""

import warnings

import casadi as ca
import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it lists the optional parts that are not installed
    import do_mpc

warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)


def _model(course, input_kind, *, noisy):
    system, dt = course.system, course.period
    equations = ca.Function("equations", [system.x, system.u, system.p], [system.f, system.h])
    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (system.size, 1))
    u = model.set_variable(input_kind, "u", (len(system.inputs), 1))

    def slope(point):
        return equations(point, u, system.nominal_parameters)[0]

    k1 = slope(x)
    k2 = slope(x + dt / 2 * k1)
    k3 = slope(x + dt / 2 * k2)
    model.set_rhs("x", x + dt / 6 * (k1 + 2 * (k2 + k3) + slope(x + dt * k3)), process_noise=noisy)
    model.set_meas("y", equations(x, u, system.nominal_parameters)[1], meas_noise=True)
    model.setup()
    return model


class Filter:
    def __init__(self, course):
        self._course, self._ekf = course, do_mpc.estimator.EKF(_model(course, "_u", noisy=False))
        self._ekf.settings.t_step = course.period
        self._ekf.setup()

    def restart(self):
        """Its history slows it down as it grows, so every round starts without one."""
        ekf, start = self._ekf, self._course.start
        ekf.reset_history()
        ekf.x0, ekf.P0 = start.x, start.covariance
        ekf.set_initial_guess()

    def step(self, u, y):
        course = self._course
        return self._ekf.make_step(y[:, None], u[:, None], course.process_noise, course.measurement_noise)


class Horizon:
    """Scaled, warm-started and silent. do-mpc has no arrival update, so that covariance is fixed."""

    def __init__(self, course, horizon, arrival_covariance):
        self._course, self._horizon = course, horizon
        self._mhe = mhe = do_mpc.estimator.MHE(_model(course, "_tvp", noisy=True))
        mhe.set_param(n_horizon=horizon, t_step=course.period, store_lagr_multiplier=False)
        mhe.settings.store_solver_stats = []
        mhe.settings.supress_ipopt_output()
        warm = {"warm_start_init_point": "yes", "mu_init": 1e-6, "tol": 1e-4}
        mhe.settings.nlpsol_opts |= {f"ipopt.{key}": value for key, value in warm.items()}
        weights = map(np.linalg.inv, (arrival_covariance, course.measurement_noise, course.process_noise))
        mhe.set_default_objective(**dict(zip(("P_x", "P_v", "P_w"), weights, strict=True)))
        mhe.scaling["_x", "x"] = course.system.scale
        mhe.bounds["lower", "_x", "x"] = course.system.lower / course.system.scale
        self._inputs, self._readings = mhe.get_tvp_template(), mhe.get_y_template()
        mhe.set_tvp_fun(lambda _: self._inputs)
        mhe.set_y_fun(lambda _: self._readings)
        mhe.setup()

    def restart(self):
        self._mhe.reset_history()
        self._mhe.x0, self._window = self._course.start.x, []
        self._mhe.set_initial_guess()

    def step(self, u, y):
        self._window = [*self._window[1:], (u, y)] if self._window else [(u, y)] * self._horizon
        inputs, readings = zip(*self._window, strict=True)
        self._inputs.master = ca.DM(np.concatenate([*inputs, u]))  # the template has one more than it uses
        self._readings.master = ca.DM(np.concatenate(readings))
        return self._mhe.make_step(y)
