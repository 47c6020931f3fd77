"""Rank candidate settings by the error of the distributed estimator on held-out blocks.

All candidates and blocks run side by side, one exchange a sample. To keep that cheap the estimator is
cut down: a horizon of 1, steady gains and no bounds. An unstable candidate simply scores badly.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.model.plant_model import Dynamics
from ...collective import Exchange, Program, Total
from ...estimation.arrival_cost.riccati import Riccati
from ...estimation.measurements.sensors import DENSE
from ...estimation.mhe.cost import Gain, Problem, Window
from ...estimation.mhe.payload import Slot
from ...estimation.mhe.system import assemble, with_weights
from ..fit.algorithm_1 import Snapshots, others
from ..fit.model_exchange import share
from ..fit.settings import Settings

LIMIT = 1e4
"""A diverging candidate's states are cut off here, so that they stay finite."""


def score(
    snapshots: Snapshots, candidates: Sequence[Settings], overlap: int, blocks: Sequence[int]
) -> Program[Floats]:
    """The log of each candidate's mean squared error over the plant, averaged over `blocks`."""
    record = snapshots.record
    spec, name = record.spec, record.name
    region = spec.region(name, overlap)
    outside, partners = spec.boundary(region), others(record, overlap + 1)
    peers = [j for j in (*region, *outside) if j != name]
    delays = max(candidate.delays for candidate in candidates) + 1
    own: list[_Own] = []
    maps = []
    for candidate in candidates:
        for model in (yield from snapshots.fit(candidate, blocks, 2 * overlap)):
            model = _padded(with_weights(spec, name, model), snapshots.input_lift.size, delays)
            parts = yield from share(name, model, partners, peers)
            slot = Slot(parts)
            window = Window(assemble(parts, region, outside), slot, 1)
            own.append(_Own(model, name, blocks[len(own) % len(blocks)]))
            maps.append(_steady_map(window, name))
    errors = yield from _replay(snapshots, own, np.array(maps), window, slot, partners, delays)
    total = (yield Total(errors)).reshape(len(candidates), len(blocks))
    scores: Floats = np.log(total + 1e-16).mean(axis=1)
    return scores


class _Own:
    """What the replay needs of the agent's own model."""

    def __init__(self, model: Dynamics, name: str, block: int) -> None:
        self.block = block
        self.input_gain = np.vstack([model.input_gain, model.output @ model.input_gain])
        self.mean, self.usual = model.mean, model.output @ model.mean + model.output_offset
        spread = model.output @ model.covariance[name]
        sensed = spread @ model.output.T + model.sensor_noise
        sensed += np.diag(model.variance_floor + 1e-4 * sensed.diagonal())
        self.first_gain = np.linalg.solve(sensed, spread).T

    def cold_start(self, readings: Floats) -> Floats:
        start: Floats = self.mean + self.first_gain @ np.nan_to_num(readings - self.usual)
        return start


def _padded(model: Dynamics, inputs: int, delays: int) -> Dynamics:
    missing = inputs * (delays - model.delays)
    return replace(model, input_gain=np.pad(model.input_gain, ((0, 0), (0, missing))), delays=delays)


def _steady_map(window: Window, name: str) -> Floats:
    """The window's data to the own estimate and prediction."""
    system = window.system
    wanted = np.vstack([window.states[-1][system.states[name]], window.ahead(name)])
    problem = Problem(window, wanted, np.zeros(0, dtype=np.int64), slice(0))
    covariance = Riccati.of_region(system).steady(tolerance=1e-2)
    if covariance is None:
        hopeless = np.zeros((len(wanted), len(window.gather)))
        hopeless[:, 0] = LIMIT
        return hopeless
    return Gain(problem, covariance, np.ones(len(problem.doubts), dtype=np.bool_)).fused()


def _replay(
    snapshots: Snapshots,
    own: Sequence[_Own],
    maps: Floats,
    window: Window,
    slot: Slot,
    partners: tuple[str, ...],
    delays: int,
) -> Program[Floats]:
    """Each run's mean squared error, summed over the own states. Runs go candidate by candidate."""
    record, folds = snapshots.record, snapshots.record.folds
    size, count, runs = snapshots.state_lift.size, len(record.hidden), len(own)
    fold_of = np.array([model.block for model in own])
    sections, mine = slot.sections[record.name], slot.payloads[record.name]
    peers = [(j, place) for j, place in slot.payloads.items() if j != record.name]
    input_gain = np.array([model.input_gain for model in own])
    drives, readings = snapshots.drive(folds.replayed, delays), snapshots.sensors[folds.replayed]
    truth = np.where(folds.settled[..., None], record.truth[folds.replayed], np.nan)
    # The window needs two samples, so a cold start lasts for two.
    cold = folds.restarts | np.roll(folds.restarts, 1, axis=1)
    any_cold = set(np.nonzero(cold)[1].tolist())
    # A state that is its own sensor has no error once read, so its prediction is scored instead.
    sensed, weight = list(record.own_sensors), np.ones(count)
    weight[[state for state, i in record.own_sensors.items() if record.presence[i] >= DENSE]] = 0.01

    slots = np.zeros((runs, 2 * slot.size))
    older, newest = slots[:, : slot.size], slots[:, slot.size :]
    newest[:, 0] = 1
    solution = np.zeros((runs, maps.shape[1]))
    estimates = np.empty((min(truth.shape[1], 100), runs, count))
    errors = np.zeros((runs, count))
    for k in range(truth.shape[1]):
        drive, reading = drives[fold_of, k], readings[fold_of, k]
        prediction = solution[:, size:] + (input_gain @ drive[..., None])[..., 0]
        starting = np.flatnonzero(cold[fold_of, k]).tolist() if k in any_cold else []
        for run in starting:
            prediction[run] = np.concatenate([own[run].cold_start(reading[run]), own[run].usual])
        older[:] = newest
        newest[:, sections["readings"]] = np.where(np.isnan(reading), prediction[:, size:], reading)
        newest[:, sections["drive"]] = drive
        newest[:, sections["prior"]] = prediction[:, :size]
        newest[:, sections["estimate"]] = solution[:, :size]
        heard = yield Exchange(partners, {"payloads": newest[:, mine].copy()})
        for j, place in peers:
            newest[:, place] = heard[j]["payloads"]
        solution = (maps @ slots.take(window.gather, axis=1)[..., None])[..., 0].clip(-LIMIT, LIMIT)
        for run in starting:
            solution[run, :size] = prediction[run, :size]
        row = k % len(estimates)
        estimates[row] = solution[:, :count]
        if sensed:
            estimates[row][:, sensed] = prediction[:, sensed]
        if row == len(estimates) - 1 or k == truth.shape[1] - 1:
            actual = truth[fold_of, k - row : k + 1].swapaxes(0, 1)
            errors += np.nansum((estimates[: row + 1] - actual) ** 2, axis=0)
    mean: Floats = errors / np.maximum(np.isfinite(truth).sum(axis=1), 1)[fold_of]
    return mean @ weight
