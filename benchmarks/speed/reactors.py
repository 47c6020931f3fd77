"""An agent's step on the four reactors, beside do-mpc's MHE on the same model and on the true equations."""

from collections.abc import Iterator
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from koopmesh.plant.simulators import network, reactors

from .figures import Figure, check_agreement
from .peer import Peer, kalman_update, peer_model
from .plants import Plant
from .windows import WindowProblem, capture, replay

_LINEAR = {f"ipopt.{part}_constant": "yes" for part in ("hessian", "jac_c", "jac_d")}


def on_lifted_model(windows: list[WindowProblem]) -> tuple[list[float], np.ndarray]:
    """Step times and answers for one agent's windows, whose arrival covariance has settled."""
    last = windows[-1]
    system, size = last.system, len(last.prior)
    transition = ca.sparsify(ca.DM(system.transition))
    model = peer_model("discrete", size, size, lambda x, push: transition @ x + push, system.output)
    gain, covariance = kalman_update(last.arrival_covariance, system.output, system.sensor_noise)
    weights = map(np.linalg.inv, (covariance, system.sensor_noise, system.process_noise))
    peer = Peer(model, len(last.pushes), network.PERIOD_HOURS, weights, last.lower, last.upper, _LINEAR)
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
    weights = map(np.linalg.inv, (kalman_update(predicted, output, of_sensors)[1], of_sensors, of_rates))
    model = peer_model("continuous", 8, 4, true_derivative, output)
    peer = Peer(
        model, horizon, network.PERIOD_HOURS, weights, np.tile([-np.inf, 0], 4), np.full(8, np.inf), {}
    )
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
