"""The separator's error and step, beside do-mpc's nonlinear MHE with the true equations and noise levels."""

from collections.abc import Iterator
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from koopmesh.coordinator.scores.traces import hidden_states
from koopmesh.plant.simulators import separator

from .figures import Figure, check_agreement
from .peer import Peer, kalman_update, peer_model
from .plants import Plant
from .windows import replay


def true_derivative(state, heat):
    """The simulator's equations, in CasADi's terms."""
    s = separator
    first, second, drum = ca.vertsplit(state, 3)
    shares = ca.DM(s.VOLATILITIES) * ca.vertcat(drum[:2], 1 - drum[0] - drum[1])
    vapour, feed = ca.vertcat(shares[:2] / ca.sum1(shares), drum[2]), ca.DM(s.FEED)
    inflows = (
        s.FEED_FLOW * (feed - first) + s.RECYCLE_FLOW * (vapour - first),
        s.FEED_FLOW * (feed - second) + (s.FEED_FLOW + s.RECYCLE_FLOW) * (first - second),
        (2 * s.FEED_FLOW + s.RECYCLE_FLOW) * (second - drum)
        - (s.RECYCLE_FLOW + s.PURGE_FLOW) * (vapour - drum),
    )
    rows = [
        (inflow + ca.vertcat(0, 0, heat[i] / (s.DENSITY * s.HEAT_CAPACITY))) / s.VOLUMES[i]
        for i, inflow in enumerate(inflows)
    ]
    for i, reactor in enumerate((first, second)):
        speeds = (
            ca.DM(s.RATE_CONSTANTS) * ca.exp(ca.DM(-s.ACTIVATION_TEMPERATURES) / reactor[2]) * reactor[:2]
        )
        warming = ca.dot(ca.DM(s.REACTION_HEATS), speeds) / s.HEAT_CAPACITY
        rows[i] += ca.vertcat(-speeds[0], speeds[0] - speeds[1], warming)
    return ca.vertcat(*rows)


def true_step() -> ca.Function:
    """One sample, by the simulator's own Runge-Kutta steps."""
    state, heat = ca.SX.sym("state", 9), ca.SX.sym("heat", 3)
    derivative = ca.Function("derivative", [state, heat], [true_derivative(state, heat)])
    ahead = ca.simpleRK(derivative, separator.SUBSTEPS, 4).expand()(state, heat, separator.PERIOD_HOURS)
    return ca.Function("step", [state, heat], [ahead])


def on_true_equations(
    readings, heat, horizon: int, usual_state, usual_heat
) -> tuple[list[float], np.ndarray]:
    """Step times and estimates for the whole plant.

    The arrival cost is that of the steady Kalman filter at the usual state, on its own estimate of `horizon`
    samples before.
    """
    step, output, state = true_step(), np.eye(9)[2::3], ca.SX.sym("state", 9)
    expected = separator.advance(usual_state, usual_heat)
    check_agreement("the true equations", expected, step(usual_state, usual_heat).full().ravel(), 1e-9)
    slopes = ca.Function("slopes", [state], [ca.jacobian(step(state, usual_heat), state)])(usual_state).full()
    of_states, of_sensors = np.diag(separator.DISTURBANCE_STD**2), np.diag(separator.SENSOR_STD**2)
    predicted = solve_discrete_are(slopes.T, output.T, of_states, of_sensors)
    weights = map(np.linalg.inv, (kalman_update(predicted, output, of_sensors)[1], of_sensors, of_states))
    model = peer_model("discrete", 9, 3, step, output)
    peer = Peer(model, horizon, separator.PERIOD_HOURS, weights, np.zeros(9), np.tile([1, 1, np.inf], 3), {})
    estimates = [
        np.where(output.any(axis=0), reading @ output, usual_state) for reading in readings[:horizon]
    ]
    for k in range(horizon, len(readings)):
        first = k - horizon
        estimates.append(peer.solve(estimates[first], heat[first:k], readings[first + 1 : k + 1]))
    return peer.step_us, np.array(estimates)


def measure(work: Path, short: bool) -> Iterator[Figure]:
    plant = Plant(work, "separator")
    spec, (train, _, test) = plant.model.spec, plant.simulator.datasets()
    rows = slice(100, 150 if short else len(test))
    online, readings, heat = (test.select(c)[: rows.stop] for c in (spec.online, spec.sensors, spec.inputs))
    ours = replay(plant.model, online)
    usual = (train.select(columns).mean(axis=0) for columns in (spec.states, spec.inputs))
    times, estimates = on_true_equations(readings, heat, spec.estimator.horizon, *usual)
    theirs = float(np.median(times))
    yield Figure(
        "Separator, step: do-mpc on the true equations", "µs", float(np.median(ours.step_us)), theirs
    )
    yield Figure(
        "  the three agents' steps together", "µs", float(np.median(ours.step_us.sum(axis=1))), theirs
    )
    errors = (plant.scaled_rmse(found, rows, hidden_states(spec)) for found in (ours.estimates, estimates))
    yield Figure("  scaled RMSE of the hidden states, from sample 100 on", "", *errors)
