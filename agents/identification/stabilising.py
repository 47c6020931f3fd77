"""From the best settings to a model whose error dynamics are stable, at the least cost in accuracy."""

from dataclasses import replace

import numpy as np

from ...protocol.model import SubsystemModel
from ..collective import Program, Total
from .fitting import Snapshots
from .search import WIDEST, Search
from .settings import Settings
from .trial import bare_model, error_radius, suspected

STABLE = 1 - 1e-5
SMALL_PLANT = 32
"""Up to this many subsystems, regions may grow to cover the plant. Beyond it, instability is often local."""
COVARIANCE_HOPS = 4
"""Covariances are stored at least this far out, so that a model also serves a wider overlap."""
LOCAL_RIDGES = (1e-3, 1e-2, 1e-1)
MOST_SUSPECTS = 0.5
"""An error that grows in more than this share of the subsystems is not the fault of a few."""

Attempt = tuple[Settings, SubsystemModel]


def stabilise(search: Search, ranked: list[Settings]) -> Program[Attempt]:
    """The best settings with the least overlap that is stable; failing that, more regularised ones."""
    best, pin, spec = ranked[0], search.space.pin, search.record.spec
    heavier = [pin(best, ridge=r, lift_ridge=max(best.lift_ridge, r)) for r in (1e-4, 1e-2, 1e-1, 1.0)]
    candidates = list(dict.fromkeys([*ranked[:3], *(c for c in heavier if c.ridge > best.ridge)]))
    small, tried = len(spec.subsystems) <= SMALL_PLANT, list[Attempt]()
    # A plant that is exactly linear and slow keeps its true model, margin or not.
    limit = 1 if len(ranked) == 1 else STABLE
    for settings in candidates:
        snapshots, overlap = (yield from search.snapshots(settings.lift_level)), search.overlap
        widest = np.inf if settings is candidates[-1] and small else WIDEST
        part, hops = None, 0
        while True:
            if hops < max(2 * overlap, 1):
                part, hops = None, _hops(overlap)
            part = yield from _checked(snapshots, settings, overlap, part)
            tried.append((settings, part))
            if not (part.spectral_radius < limit or small or tried[1:]):
                tried.append((yield from _mend_locally(search, snapshots, tried[0], limit)))
            if tried[-1][1].spectral_radius < limit:
                return tried[-1]
            if spec.estimator.overlap is not None or overlap >= widest:
                break
            if not (yield from search.can_widen(overlap)):
                break
            # The last hop costs more time and memory than settings that scored nearly as well.
            for other in search.close_seconds() if settings is best and overlap == WIDEST - 1 else ():
                tried.append((other, (yield from _checked(snapshots, other, overlap, None))))
                if tried[-1][1].spectral_radius < limit:
                    return tried[-1]
            overlap += max(1, overlap // 2)
    return min(tried, key=lambda attempt: attempt[1].spectral_radius)


def _mend_locally(search: Search, snapshots: Snapshots, failed: Attempt, limit: float) -> Program[Attempt]:
    """Regularise only the subsystems in which the error grows.

    Among hundreds of fits a few are unlucky, and a wider overlap or a larger ridge would cost all the others.
    """
    (settings, part), count = failed, len(search.record.spec.subsystems)
    for _ in LOCAL_RIDGES:
        suspect = yield from suspected(snapshots, part)
        steps = (
            search.space.pin(
                settings, ridge=max(settings.ridge, r), lift_ridge=max(settings.lift_ridge, 10 * r)
            )
            for r in LOCAL_RIDGES
        )
        heavier = next((step for step in steps if suspect and step != settings), settings)
        suspects, changed = yield Total(np.array([suspect, heavier != settings], dtype=np.float64))
        if not changed or suspects > MOST_SUSPECTS * count:
            break
        settings, part = heavier, (yield from _checked(snapshots, heavier, part.overlap, None))
        if part.spectral_radius < limit:
            return settings, part
    return failed


def _checked(
    snapshots: Snapshots, settings: Settings, overlap: int, fitted: SubsystemModel | None
) -> Program[SubsystemModel]:
    """A model with its spectral radius at that overlap. It is fitted unless it has been."""
    if fitted:
        dynamics = fitted.dynamics
    else:
        (dynamics,) = yield from snapshots.fit_with_spread(settings, [None], _hops(overlap))
    radius = yield from error_radius(snapshots, dynamics, overlap)
    return replace(bare_model(snapshots, dynamics, overlap), spectral_radius=radius)


def _hops(overlap: int) -> int:
    return max(2 * overlap, COVARIANCE_HOPS)
