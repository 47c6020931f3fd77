"""do-mpc's MHE, set up to take one window at a time.

do-mpc is given every help. Its covariances are constant, its problem is built once, IPOPT starts from the
last solution and prints nothing, and only `make_step` is timed: each window's data is laid out beforehand.
"""

import warnings
from time import perf_counter_ns

import casadi as ca
import numpy as np

with warnings.catch_warnings(action="ignore"):
    import do_mpc
# CasADi says this of do-mpc's own code.
warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)

_IPOPT = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
_WARM = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-9}


class Peer:
    """do-mpc's MHE. It has no reading at a window's first sample, so its prior includes that one."""

    def __init__(self, model, horizon: int, period: float, weights, lower, upper, options: dict) -> None:
        """`weights` are the inverse covariances of the prior, the readings and the disturbances."""
        mhe = self._mhe = do_mpc.estimator.MHE(model)
        mhe.settings.n_horizon, mhe.settings.t_step = horizon, period
        mhe.settings.store_lagr_multiplier, mhe.settings.store_solver_stats = False, []
        mhe.settings.nlpsol_opts = {**_IPOPT, **_WARM, **options}
        of_prior, of_readings, of_disturbances = map(ca.DM, weights)
        v, w = mhe._v.cat, mhe._w.cat
        mhe.set_objective(
            ca.bilin(of_readings, v, v) + ca.bilin(of_disturbances, w, w),
            ca.bilin(of_prior, *[mhe._x.cat - mhe._p_set["prior"]] * 2),
        )
        mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = lower, upper
        self._prior, self._known, self._read = (
            mhe.get_p_template(),
            mhe.get_tvp_template(),
            mhe.get_y_template(),
        )
        mhe.set_p_fun(lambda time: self._prior)
        mhe.set_tvp_fun(lambda time: self._known)
        mhe.set_y_fun(lambda time: self._read)
        mhe.setup()
        self.step_us: list[float] = []

    def solve(self, prior, known, readings) -> np.ndarray:
        self._prior["prior"] = prior
        for t, (given, read) in enumerate(zip(known, readings, strict=True)):
            self._known["_tvp", t], self._read["y_meas", t] = given, read
        if not self.step_us:
            self._mhe.x0 = prior
            self._mhe.set_initial_guess()
        # Its log of the run is copied at every step, which would slow it as the run goes on.
        self._mhe.data.init_storage()
        start = perf_counter_ns()
        state = self._mhe.make_step(readings[-1])
        self.step_us.append((perf_counter_ns() - start) / 1000)
        return state.ravel()


def peer_model(kind: str, states: int, known: int, motion, output: np.ndarray):
    model = do_mpc.model.Model(kind)
    x = model.set_variable("_x", "x", (states, 1))
    model.set_variable("_p", "prior", (states, 1))
    model.set_rhs("x", motion(x, model.set_variable("_tvp", "known", (known, 1))), process_noise=True)
    model.set_meas("y", ca.sparsify(ca.DM(output)) @ x)
    model.setup()
    return model


def kalman_update(covariance, output, sensor_noise):
    """A Kalman filter's gain, and the covariance after the reading."""
    gain = np.linalg.solve(output @ covariance @ output.T + sensor_noise, output @ covariance).T
    return gain, covariance - gain @ output @ covariance
