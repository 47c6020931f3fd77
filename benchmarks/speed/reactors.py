"""An agent's step on the four reactors, beside do-mpc's MHE: on the same model, and on the true equations.

do-mpc is given every help. Its covariances are constant, its problem is built once, IPOPT starts from the
last solution and prints nothing, and only `make_step` is timed: each window's data is laid out beforehand.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter_ns

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from koopmesh.plant.simulators import network, reactors

from .figures import Figure, check_agreement
from .plants import Plant
from .windows import WindowProblem, capture, replay

with warnings.catch_warnings(action="ignore"):
    import do_mpc
# CasADi says this of do-mpc's own code.
warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)

_IPOPT = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
_WARM = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-9}
_LINEAR = {f"ipopt.{part}_constant": "yes" for part in ("hessian", "jac_c", "jac_d")}


class Peer:
    """do-mpc's MHE. It has no reading at a window's first sample, so its prior includes that one."""

    def __init__(self, model, horizon: int, weights, lower, upper, options: dict) -> None:
        """`weights` are the inverse covariances of the prior, the readings and the disturbances."""
        mhe = self._mhe = do_mpc.estimator.MHE(model)
        mhe.settings.n_horizon, mhe.settings.t_step = horizon, network.PERIOD_HOURS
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


def _model(kind: str, states: int, known: int, motion, output: np.ndarray):
    model = do_mpc.model.Model(kind)
    x = model.set_variable("_x", "x", (states, 1))
    model.set_variable("_p", "prior", (states, 1))
    model.set_rhs("x", motion(x, model.set_variable("_tvp", "known", (known, 1))), process_noise=True)
    model.set_meas("y", ca.sparsify(ca.DM(output)) @ x)
    model.setup()
    return model


def _update(covariance, output, sensor_noise):
    """A Kalman filter's gain, and the covariance after the reading."""
    gain = np.linalg.solve(output @ covariance @ output.T + sensor_noise, output @ covariance).T
    return gain, covariance - gain @ output @ covariance


def on_lifted_model(windows: list[WindowProblem]) -> tuple[list[float], np.ndarray]:
    """Step times and answers for one agent's windows, whose arrival covariance has settled."""
    last = windows[-1]
    system, size = last.system, len(last.prior)
    transition = ca.sparsify(ca.DM(system.transition))
    model = _model("discrete", size, size, lambda x, push: transition @ x + push, system.output)
    gain, covariance = _update(last.arrival_covariance, system.output, system.sensor_noise)
    weights = map(np.linalg.inv, (covariance, system.sensor_noise, system.process_noise))
    peer = Peer(model, len(last.pushes), weights, last.lower, last.upper, _LINEAR)
    answers = [
        peer.solve(w.prior + gain @ (w.readings[0] - system.output @ w.prior), w.pushes, w.readings[1:])[
            w.own
        ]
        for w in windows
    ]
    return peer.step_us, np.array(answers)


def true_derivative(state, heat):
    """The simulator's equations, in CasADi's terms."""
    plant, capacity = reactors.NETWORK, network.DENSITY * network.HEAT_CAPACITY
    rows = []
    for i, volume in enumerate(plant.volumes):
        own = state[2 * i : 2 * i + 2]
        inflow = plant.feed_flows[i] * (ca.DM(plant.feeds[i]) - own)
        for source, target, flow in plant.streams:
            if target == i:
                inflow += flow * (state[2 * source : 2 * source + 2] - own)
        speeds = ca.exp(ca.DM(-network.ACTIVATION_ENERGIES / network.GAS_CONSTANT) / own[0])
        speeds *= ca.DM(network.RATE_CONSTANTS) * own[1]
        warming = (heat[i] / volume - ca.dot(ca.DM(network.REACTION_ENTHALPIES), speeds)) / capacity
        rows.append(inflow / volume + ca.vertcat(warming, -ca.sum1(speeds)))
    return ca.vertcat(*rows)


def on_true_equations(readings, heat, horizon: int) -> tuple[list[float], np.ndarray]:
    """Step times and estimates for the whole plant, given the true noise levels too.

    The arrival cost is the steady Kalman filter's, on its own estimate of `horizon` samples before.
    """
    output, steady = np.eye(8)[::2], reactors.STEADY_STATE
    of_rates, of_sensors = np.diag(reactors.DISTURBANCE_STD**2), np.diag(reactors.SENSOR_STD**2)

    def slopes(step):
        return np.column_stack([(step(h) - step(-h)) / 2e-4 for h in 1e-4 * np.eye(8)])

    transition = slopes(lambda h: reactors.NETWORK.advance(steady + h, reactors.NOMINAL_HEAT))
    shake = slopes(lambda h: reactors.NETWORK.advance(steady, reactors.NOMINAL_HEAT, h))
    predicted = solve_discrete_are(transition.T, output.T, shake @ of_rates @ shake.T, of_sensors)
    weights = map(np.linalg.inv, (_update(predicted, output, of_sensors)[1], of_sensors, of_rates))
    model = _model("continuous", 8, 4, true_derivative, output)
    peer = Peer(model, horizon, weights, np.tile([-np.inf, 0], 4), np.full(8, np.inf), {})
    estimates = [steady] * horizon
    for k in range(horizon, len(readings)):
        first = k - horizon
        estimates.append(peer.solve(estimates[first], heat[first:k], readings[first + 1 : k + 1]))
    return peer.step_us, np.array(estimates)


def measure(work: Path, short: bool) -> Iterator[Figure]:
    plant = Plant(work, "cstr")
    model, test = plant.model, plant.test
    online = test.select(model.spec.online)
    ours = replay(model, online)
    step = float(np.median(ours.step_us))

    times, difference = [], 0.0
    for windows in capture(model, online, range(len(online) - (5 if short else 100), len(online))):
        spent, answers = on_lifted_model(windows)
        difference = max(difference, check_agreement("do-mpc", [w.answer for w in windows], answers, 1e-5))
        times += spent
    name, details = "Reactors, step: do-mpc on the lifted model", {"largest_difference": difference}
    yield Figure(name, "µs", step, float(np.median(times)), at_least=100, details=details)

    rows = slice(50, 70 if short else len(online))
    readings, heat = (
        test.select(columns)[: rows.stop] for columns in (model.spec.sensors, model.spec.inputs)
    )
    times, estimates = on_true_equations(readings, heat, model.spec.estimator.horizon)
    theirs, whole = float(np.median(times)), float(np.median(ours.step_us.sum(axis=1)))
    yield Figure("Reactors, step: do-mpc on the true equations", "µs", step, theirs, at_least=100)
    yield Figure("  the four agents' steps together", "µs", whole, theirs)
    errors = (plant.scaled_rmse(found, rows) for found in (ours.estimates, estimates))
    yield Figure("  scaled RMSE, from sample 50 on", "", *errors)
