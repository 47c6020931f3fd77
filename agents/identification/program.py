"""An agent's whole identification, from its columns to its model."""

from dataclasses import replace

import numpy as np

from ...protocol.arrays import Floats, Ints
from ...protocol.model import Assessment, Dynamics, Readout, SubsystemModel
from ...protocol.spec import PlantSpec
from ..collective import Program, Progress
from .calibration import calibrate_band, held_out_truth, mean_square, model_share, normal_readings
from .fitting import Snapshots
from .folds import FOLDS
from .record import Record
from .regression import fit_regression, gather_readings, lagged_regression
from .search import WIDEST, Search
from .settings import Settings, Space
from .trial import DIVERGED, bare_model, error_radius, open_loop, run_trial

STABLE = 1 - 1e-5
COVARIANCE_HOPS = 4
"""Covariances are stored at least this far out, so that a model also serves a wider overlap."""
TRACE_ROWS = 500


def identify_subsystem(spec: PlantSpec, name: str, values: Floats, steps: Ints) -> Program[SubsystemModel]:
    """`values` holds the subsystem's `columns`, and `steps` is the table's."""
    yield Progress("lifting", 0.0)
    record = Record(spec, name, values, steps)
    search = Search(record)
    ranked = yield from search.run()
    yield Progress("checking stability", 0.7)
    settings, overlap, radius = yield from _stabilise(search, ranked)
    snapshots = yield from search.snapshots(settings.lift_level)
    (whole,) = yield from _fit(snapshots, settings, [None], max(2 * overlap, COVARIANCE_HOPS))
    part = replace(bare_model(snapshots, whole, overlap), spectral_radius=radius)
    part = yield from _assess(snapshots, settings, search.space, part)
    yield Progress("done", 1.0)
    return part


def _fit(
    snapshots: Snapshots, settings: Settings, folds: list[int | None], hops: int
) -> Program[list[Dynamics]]:
    return (yield from snapshots.with_spread((yield from snapshots.fit(settings, folds, hops)), folds, hops))


def _stabilise(search: Search, ranked: list[Settings]) -> Program[tuple[Settings, int, float]]:
    """The best settings with the least overlap that is stable; failing that, more regularised ones."""
    best, pin = ranked[0], search.space.pin
    heavier = [
        pin(best, ridge=ridge, lift_ridge=max(best.lift_ridge, ridge)) for ridge in (1e-4, 1e-2, 1e-1, 1.0)
    ]
    candidates = list(dict.fromkeys([*ranked[:3], *(c for c in heavier if c.ridge > best.ridge)]))
    fixed, tried = search.record.spec.estimator.overlap is not None, []
    for settings in candidates:
        snapshots, overlap = (yield from search.snapshots(settings.lift_level)), search.overlap
        widest = np.inf if settings is candidates[-1] else WIDEST
        while True:
            (model,) = yield from _fit(snapshots, settings, [None], 2 * overlap)
            radius = yield from error_radius(snapshots, model, overlap)
            tried.append((settings, overlap, radius))
            # A plant that is exactly linear and slow keeps its true model, margin or not.
            if radius < (1 if len(ranked) == 1 else STABLE):
                return tried[-1]
            if fixed or overlap >= widest or not (yield from search.can_widen(overlap)):
                break
            overlap += max(1, overlap // 2)
    return min(tried, key=lambda attempt: attempt[2])


def _assess(
    snapshots: Snapshots, settings: Settings, space: Space, part: SubsystemModel
) -> Program[SubsystemModel]:
    """The model with its readout, bands, screening limits and held-out errors."""
    record, folds, wanted = snapshots.record, snapshots.record.folds, snapshots.record.spec.identification
    models = yield from _fit(snapshots, settings, list(range(FOLDS)), 2 * part.overlap)
    trial = yield from run_trial(snapshots, models, part.overlap)
    rolled_out = yield from open_loop(snapshots, models)
    readings = yield from gather_readings(record)
    yield Progress("calibrating", 0.95)

    truth, count = held_out_truth(record), len(record.hidden)
    means = np.array([model.mean[:count] for model in models])[:, None]
    reported, share, readout = trial.estimates, None, None
    allowed = wanted.readout or (wanted.readout is None and wanted.fit != "pinv" and wanted.tune)
    if readings.columns and allowed and record.hidden.any():
        regression = fit_regression(record, readings)
        share = model_share(record, trial.estimates, regression.held_out, bool(wanted.readout))
        if share is not None:
            reported = share * trial.estimates + (1 - share) * regression.held_out
            weights, offset = (1 - share)[:, None] * regression.weights, (1 - share) * regression.offset
            readout = Readout(
                readings.columns, regression.pivot, share, weights, offset, regression.start_doubt
            )
    baseline = lagged_regression(record, readings) if readings.columns else means
    band, coverage = calibrate_band(record, trial, reported, np.ones(count) if share is None else share)

    def error(estimates: Floats) -> Floats:
        root = np.sqrt(mean_square(estimates - truth))
        return np.where(root > DIVERGED / 100, np.inf, root)

    shown = np.unique(np.linspace(0, rolled_out.shape[1] - 1, TRACE_ROWS).astype(np.int64))
    rows, scale = folds.replayed[-1, shown], record.state_scale
    warnings = record.warnings + snapshots.warnings
    if not part.spectral_radius < 1:
        warnings.append(
            "No overlap or setting that the spec allows is stable, so estimating will be refused. "
            "Leave overlap, fit, the ridges and the noise levels to koopmesh."
        )
    assessment = Assessment(
        one_step=snapshots.one_step_error(settings),
        open_loop=error(rolled_out),
        estimation=error(reported),
        training_mean=error(means),
        regression=error(baseline),
        coverage=coverage,
        trace_rows=record.file_rows[rows],
        trace_truth=record.truth[rows] * scale.span + scale.low,
        trace_open_loop=rolled_out[-1, shown] * scale.span + scale.low,
        choices=_choices(snapshots, settings, space, readout),
        warnings=tuple(warnings),
    )
    return replace(
        part, screening=normal_readings(record, trial), readout=readout, band=band, assessment=assessment
    )


def _choices(
    snapshots: Snapshots, settings: Settings, space: Space, readout: Readout | None
) -> tuple[tuple[str, str], ...]:
    subsystem = snapshots.record.subsystem

    def told(words: str, given: bool) -> str:
        return f"{words} (from the spec)" if given else words

    choices = {
        "lifting": told(", ".join(snapshots.state_lift.functions) or "none", subsystem.lifting is not None)
    }
    if subsystem.inputs:
        lifts = ", ".join(snapshots.input_lift.functions) or "none"
        choices["input_lifting"] = told(lifts, subsystem.input_lifting is not None)
    if snapshots.record.spec.identification.fit == "pinv":
        return (*choices.items(), ("fit", told("pseudo-inverse", True)))
    used = {
        "delays": subsystem.inputs,
        "ridge": True,
        "lift_ridge": snapshots.state_lift.added or snapshots.input_lift.added,
        "hidden_ridge": True,
    }
    for key in filter(used.get, used):
        choices[key] = told(f"{getattr(settings, key):g}", key in space.given)
    of_residuals = f"{settings.noise_factor:g} × the residuals' covariance"
    choices["process_noise"] = told("given", True) if subsystem.weights.process_noise else of_residuals
    choices["readout"] = "mixed with a regression on recent readings" if readout else "the model alone"
    return tuple(choices.items())
