"""Run the real estimator, and the bare model, on the held-out blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.model.plan import assign
from ....protocol.model.plant_model import Dynamics, Lift, PlantModel, SubsystemModel
from ...collective import Exchange, Program, Progress
from ...estimation import make_estimator
from ...estimation.estimator import WindowEstimator
from ...estimation.stability import trade
from ..fit.algorithm_1 import Snapshots, others
from ..fit.model_exchange import share
from ..fit.settings import input_lifts

DIVERGED = 1e3
NO_COLUMNS = Lift(np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class HeldOutRun:
    """Arrays are (blocks, rows, columns), in scaled units."""

    estimates: Floats
    """For a state that is its own sensor, the prediction before the reading."""
    variance: Floats
    """That the model expects of `estimates`."""
    steady_variance: Floats
    """(blocks, 1, states)."""
    innovations: Floats
    extra_variance: Floats
    """Of the innovations, beyond the usual."""


def bare_model(snapshots: Snapshots, dynamics: Dynamics, overlap: int) -> SubsystemModel:
    return SubsystemModel(
        name=snapshots.record.name,
        states=snapshots.state_lift,
        inputs=snapshots.input_lift,
        sensors=snapshots.sensor_lift,
        dynamics=dynamics,
        usual_inputs=snapshots.record.inputs.mean(axis=0),
        overlap=overlap,
        spectral_radius=np.nan,
        input_limits=snapshots.record.input_limits,
        sentinels=snapshots.record.sentinels,
    )


def run_held_out(snapshots: Snapshots, models: Sequence[Dynamics], overlap: int) -> Program[HeldOutRun]:
    """Each block is estimated from a cold start by the model that was fitted without it."""
    record, folds = snapshots.record, snapshots.record.folds
    count, sensors, scale = len(record.hidden), len(record.subsystem.sensors), record.state_scale
    results = np.empty((*folds.replayed.shape, 2 * count))
    innovations, extra = (np.empty((*folds.replayed.shape, sensors)) for _ in range(2))
    steady = []
    for fold, dynamics in enumerate(models):
        yield Progress("validating", 0.75 + 0.2 * fold / len(models))
        estimator, partners = yield from local_estimator(snapshots, dynamics, overlap)
        steady.append(estimator.schedule.steady_variance)
        screens = estimator.intakes[0].sensors
        for k, (row, restart) in enumerate(
            zip(folds.replayed[fold], folds.restarts[fold].tolist(), strict=True)
        ):
            extra[fold, k] = estimator.extra_variance[0]
            payload = estimator.begin(k, record.online[row], restart)
            innovations[fold, k] = [screen.innovation for screen in screens]
            results[fold, k] = (yield from trade(estimator, partners, payload)).values
        del estimator
    estimates = np.nan_to_num((results[..., :count] - scale.low) / scale.span, nan=DIVERGED)
    variance = np.nan_to_num((results[..., count:] / scale.span) ** 2, nan=1.0)
    usual = np.array(steady)[:, None]
    for state, sensor in record.own_sensors.items():
        estimates[..., state] = record.sensors[folds.replayed, sensor] - innovations[..., sensor]
        variance[..., state] = (
            usual[..., count + sensor] + extra[..., sensor] + _step_noise(models, record.name, state)
        )
    return HeldOutRun(estimates, variance, usual[..., :count], innovations, extra)


def open_loop(snapshots: Snapshots, models: Sequence[Dynamics]) -> Program[Floats]:
    """(blocks, rows, states): each block rolled out from its first true state, on the inputs alone."""
    record, folds = snapshots.record, snapshots.record.folds
    partners, count = others(record, 1), len(record.hidden)
    transition = np.array([np.hstack(list(model.transition.values())) for model in models])
    pushes = np.array(
        [
            snapshots.drive(rows, m.delays) @ m.input_gain.T + m.offset
            for rows, m in zip(folds.replayed, models, strict=True)
        ]
    )
    first = snapshots.lifted[folds.replayed]
    first = np.where(np.isnan(first), models[0].mean, first)
    state, states = first[:, 0], np.empty((*folds.replayed.shape, count))
    for k in range(states.shape[1]):
        heard = yield Exchange(partners, {"state": state})
        before = np.concatenate([state, *(heard[j]["state"] for j in record.subsystem.neighbors)], axis=1)
        state = ((transition @ before[..., None])[..., 0] + pushes[:, k]).clip(-1e9, 1e9)
        state = np.where(folds.restarts[:, k, None], first[:, k], state)
        states[:, k] = state[:, :count]
    return states


def _step_noise(models: Sequence[Dynamics], name: str, state: int) -> Floats:
    return np.array([[model.process_noise[name][state, state]] for model in models])


def local_estimator(
    snapshots: Snapshots, dynamics: Dynamics, overlap: int, unforced: bool = False
) -> Program[tuple[WindowEstimator, tuple[str, ...]]]:
    """The agent's default estimator, on a model that holds only its peers, and whom to exchange with."""
    record = snapshots.record
    name, scale = record.name, record.state_scale
    spec = (
        replace(
            record.spec,
            estimator=replace(record.spec.estimator, method="overlap"),
            # A given first state belongs to the run to come, not to these blocks.
            subsystems={**record.spec.subsystems, name: replace(record.subsystem, initial_guess={})},
        )
        if record.subsystem.initial_guess or record.spec.estimator.method != "overlap"
        else record.spec
    )
    assignment, partners = assign(spec, name, overlap), others(record, max(overlap, 1) + 1)
    models = yield from share(name, dynamics, partners, assignment.peers)
    own = bare_model(snapshots, dynamics, overlap)
    scales = yield Exchange(partners, {"low": scale.low, "span": scale.span, "centers": own.inputs.centers})
    parts = {name: own}
    for peer in assignment.peers:
        # Of a peer's lifts, the estimator needs the scale that its bounds are in, and what its inputs become.
        theirs, model, low = spec.subsystems[peer], models[peer], scales[peer]["low"]
        states = Lift(low, scales[peer]["span"], added=len(model.offset) - len(low))
        zeros, lifted = np.zeros(len(theirs.inputs)), model.input_gain.shape[1] // (model.delays + 1)
        functions = input_lifts(theirs, snapshots.level)
        inputs = Lift(zeros, zeros + 1, functions, scales[peer]["centers"], lifted - len(zeros))
        parts[peer] = SubsystemModel(peer, states, inputs, NO_COLUMNS, model, zeros, overlap, np.nan)
    return make_estimator(PlantModel(spec, parts, None, overlap, np.nan, ""), assignment, unforced), partners
