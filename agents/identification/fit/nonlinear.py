"""Algorithm 1 on a rich dictionary, fitting the next states alone: x_i(k) = linear terms + W ψ(v(k−1)).

The lifts are not carried as states, where they would drift away from φ(x). The fit is split into its mean
Jacobian, which becomes A and B, and a `Remainder`. Each fold chooses its terms without its own block.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....protocol.arrays import Floats, Ints
from ....protocol.model.plant_model import Dynamics
from ....protocol.model.remainder import Remainder
from ...collective import Exchange, Program
from ...lifting import apply_curves, with_functions
from ...remainder import Polynomials, Variables, argument_places
from ..data.folds import FOLDS
from ..data.training_data import TrainingData
from .algorithm_1 import Snapshots
from .dictionary import Term, products, relevance_penalties, select_terms
from .least_squares import Moments
from .sensor_curves import STRAIGHT, fit_curve
from .settings import RELIFTED, Settings

MOST_STATES, MOST_LINEAR_TERMS, MOST_VARIABLES = 40, 400, 300
MOST_TERMS, ROWS_PER_TERM = 60, 20
SELECTION_ROWS, JACOBIAN_ROWS = 4000, 400
WORTH_TERMS = 0.93
"""The share of some state's one-step residual variance that the terms must get below."""


@dataclass(frozen=True, eq=False)
class _Terms:
    """One fold's choice. `places` are among all folds' terms."""

    places: Ints
    penalties: Floats
    """(states, terms)."""
    means: Floats
    jacobian: Floats
    """(terms, arguments), averaged over the history."""
    precision: Floats
    """Of a constant, the arguments and the terms."""
    usual_leverage: float


class NonlinearSnapshots(Snapshots):
    def __init__(self, data: TrainingData) -> None:
        super().__init__(data, RELIFTED)
        self._folds: dict[int | None, _Terms] = {}
        self._terms: list[Term] = []
        curves = [
            STRAIGHT if i in data.measured or not self._wanted else fit_curve(readings, data.states)
            for i, readings in enumerate(data.sensors.T)
        ]
        if any(curve is not STRAIGHT for curve in curves):
            self.sensor_curves = np.array(curves)
            self.sensors = apply_curves(self.sensor_curves, data.sensors)

    @property
    def _wanted(self) -> bool:
        return self.data.subsystem.lifting != () or bool(self.data.spec.identification.nonlinear)

    @property
    def is_nonlinear(self) -> bool:
        return bool(self._terms) or self.sensor_curves is not None

    def trade(self, delays: int) -> Program[None]:
        yield from super().trade(delays)
        data, spec, own = self.data, self.data.spec, self.data.subsystem
        mine = {"states": data.states, "inputs": data.inputs}
        for kind, scale, names in (
            ("states", data.state_scale, own.lifting),
            ("inputs", data.input_scale, own.input_lifting),
        ):
            if names and len(scale.low):
                mine[f"{kind} centers"] = with_functions(scale, names, mine[kind]).centers
        heard = {data.name: mine, **(yield Exchange(spec.others(data.name, 1), mine))}
        # Within a sample, a fast plant carries an effect two hops. Only the region's states are at hand.
        self._sources = (
            data.name,
            *(j for j in spec.upstream([data.name], 2) if j in heard and j != data.name),
        )
        self._argument_places = argument_places(spec, self._sources)
        keys = [key.partition("/")[::2] for key in self._argument_places]
        self._arguments = np.hstack([heard[j][kind] for kind, j in keys])
        self._centers = {
            f"{kind}/{j}": heard[j][f"{kind} centers"] for kind, j in keys if f"{kind} centers" in heard[j]
        }
        self._variables = Variables(spec, self._sources, self._centers)
        if self._wanted and self._choose_terms():
            self.moments = Moments(data.folds.blocks, self._with_terms, len(self._kinds) + len(self._terms))

    def regress(self, settings: Settings, fold: int | None) -> Dynamics:
        model = super().regress(settings, fold)
        if not self._terms:
            return model
        chosen, name, count = self._folds[fold], self.data.name, self._arguments.shape[1]
        weights = (
            self._weights(settings, fold)[0][:, len(self._kinds) + chosen.places] / self._scale[chosen.places]
        )
        # The mean Jacobian moves into the linear part, wherever that has a place for it.
        jacobian, moved = weights @ chosen.jacobian, np.zeros((len(weights), count))
        for key in (f"inputs/{name}", *(f"states/{j}" for j in model.transition)):
            moved[:, self._argument_places[key]] = jacobian[:, self._argument_places[key]]
        transition = {
            j: a + moved[:, self._argument_places[f"states/{j}"]] for j, a in model.transition.items()
        }
        input_gain, inputs = model.input_gain.copy(), self.input_lift.size
        input_gain[:, inputs : 2 * inputs] += moved[:, self._argument_places[f"inputs/{name}"]]
        mean = weights @ chosen.means
        terms = [(), *((i,) for i in range(count)), *(self._terms[i] for i in chosen.places)]
        degree = max(map(len, terms))
        remainder = Remainder(
            self._sources,
            self._centers,
            self._middle,
            np.array([[*term, *[len(self._middle)] * (degree - len(term))] for term in terms]).T.copy(),
            np.column_stack([-mean, -moved, weights]),
            np.zeros(len(weights)),
            chosen.precision,
            chosen.usual_leverage,
        )
        spread = np.sqrt(np.mean(self._evaluate(remainder, self._sample) ** 2, axis=0))
        offset = model.offset + mean - moved @ self._middle[:count]
        remainder = replace(remainder, spread=spread)
        return replace(
            model, transition=transition, input_gain=input_gain, offset=offset, remainder=remainder
        )

    def _weights(self, settings: Settings, fold: int | None) -> tuple[Floats, Floats]:
        if not self._terms:
            return super()._weights(settings, fold)
        linear, chosen, fits = self._penalties(settings), self._folds[fold], []
        for state, of_terms in enumerate(chosen.penalties):
            penalties = np.concatenate([linear, np.full(len(self._terms), np.inf)])
            penalties[len(linear) + chosen.places] = of_terms
            weights, offset = self.moments.ridge(fold, penalties)
            fits.append((weights[state], offset[state]))
        return np.array([weights for weights, _ in fits]), np.array([offset for _, offset in fits])

    def _residuals(self, rows: Ints, model: Dynamics) -> Floats:
        residuals = super()._residuals(rows, model)
        if model.remainder is None:
            return residuals
        return residuals - self._evaluate(model.remainder, self._arguments[np.maximum(rows - 1, 0)])

    def _evaluate(self, remainder: Remainder, arguments: Floats) -> Floats:
        return Polynomials(self.data.spec, [remainder])(arguments[:, None])[:, 0]

    def _centered(self, arguments: Floats) -> Floats:
        """(variables, rows)."""
        return np.ascontiguousarray((self._variables(arguments) - self._middle).T)

    def _with_terms(self, rows: Ints) -> Floats:
        table, count = self._transitions(rows), len(self._kinds)
        terms = products(self._centered(self._arguments[np.maximum(rows - 1, 0)]), self._terms).T
        return np.hstack([table[:, :count], terms / self._scale, table[:, count:]])

    def _choose_terms(self) -> bool:
        """False where the subsystem is linear, or too large for a dictionary."""
        data, count = self.data, len(self._kinds)
        used = np.flatnonzero(np.isfinite(self._penalties(Settings(delays=min(self._lags - 1, 1)))))
        if len(data.hidden) > MOST_STATES or len(used) > MOST_LINEAR_TERMS:
            self.warnings.append(
                f"A nonlinear model takes at most {MOST_STATES} states and {MOST_LINEAR_TERMS} linear terms, "
                "so this subsystem stays linear. Split it, or give it fewer neighbours."
            )
            return False
        rows = np.flatnonzero(np.isfinite(self.lifted[1:].sum(axis=1) + self._arguments[:-1].sum(axis=1))) + 1
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), SELECTION_ROWS)).astype(np.int64))]
        table = self._transitions(rows)
        known = np.isfinite(table).all(axis=1)
        rows, table = rows[known], table[known].T
        most = min(MOST_TERMS, (len(rows) - 2 * len(used)) // ROWS_PER_TERM)
        if most < 1:
            if data.spec.identification.nonlinear:
                self.warnings.append(f"{len(rows)} usable rows are too few for nonlinear terms. Export more.")
            return False

        arguments = self._arguments[rows - 1]
        self._middle = self._variables(arguments).mean(axis=0)
        self._sample, variables = arguments[:: len(rows) // JACOBIAN_ROWS + 1], self._centered(arguments)
        order, far = self._rank_variables(variables, table[count:])
        linear = np.vstack(
            [np.ones(len(rows)), table[used] - table[used].mean(axis=1)[:, None], variables[far]]
        )
        places: dict[Term, int] = {}
        for fold in (None, *range(FOLDS)):
            block = slice(0, 0) if fold is None else data.folds.blocks[fold]
            kept = (rows < block.start) | (rows >= block.stop)
            if kept.sum() < 2 * len(linear) + most:
                kept[:] = True
            base, own, targets = (
                np.ascontiguousarray(a[:, kept]) for a in (linear, variables, table[count:])
            )
            terms, left = select_terms(base, own, targets, order, most)
            if fold is None and not (
                terms and (left.min() < WORTH_TERMS or data.spec.identification.nonlinear)
            ):
                return False
            if fold is None and len(terms) == most < MOST_TERMS:
                self.warnings.append(
                    f"The history is long enough for only {most} nonlinear terms. "
                    "More of it would give a better model."
                )
            penalties = relevance_penalties(base, products(own, terms), targets)
            penalties = np.hstack([np.full((len(targets), len(far)), 1e-8), penalties])
            terms = [*((i,) for i in far), *terms]
            at = np.array([places.setdefault(term, len(places)) for term in terms], dtype=np.int64)
            values = products(own, [(), *((i,) for i in range(arguments.shape[1])), *terms])
            gram = values @ values.T
            precision = np.linalg.inv(gram + np.diag(1e-9 * gram.diagonal() + 1e-9)).astype(np.float64)
            means, leverage = (
                values[len(values) - len(terms) :].mean(axis=1),
                np.vdot(precision, gram) / kept.sum(),
            )
            self._folds[fold] = _Terms(
                at, penalties, means, self._mean_jacobian(terms), precision, float(leverage)
            )
        self._terms = list(places)
        self._scale = products(variables, self._terms).std(axis=1) + 1e-12
        return True

    def _rank_variables(self, variables: Floats, targets: Floats) -> tuple[list[int], list[int]]:
        """The distinct ones that vary, own ones first; and the arguments among them that A and B lack."""
        name, places = self.data.name, self._argument_places
        own, near = np.zeros((2, len(variables)), dtype=np.bool_)
        own[places[f"states/{name}"]] = own[places[f"inputs/{name}"]] = True
        for j in self.sources:
            near[places[f"states/{j}"]] = True
        # An input that two sources share is an argument twice.
        distinct = {variables[i].tobytes(): i for i in reversed(np.argsort(~own, kind="stable").tolist())}
        varying = np.array(sorted(i for i in distinct.values() if np.ptp(variables[i]) > 0), dtype=np.int64)
        scaled = variables[varying] / np.linalg.norm(variables[varying], axis=1)[:, None]
        effects = np.linalg.solve(scaled @ scaled.T + 1e-4 * np.eye(len(scaled)), scaled @ targets.T)
        order = varying[np.lexsort((-np.abs(effects).sum(axis=1), ~own[varying]))].tolist()
        if len(order) > MOST_VARIABLES:
            self.warnings.append(
                f"The lifts make {len(order):,} variables, and the nonlinear model uses the "
                f"{MOST_VARIABLES} that matter most. Name fewer lifts to choose them yourself."
            )
        order = order[:MOST_VARIABLES]
        return order, [i for i in order if i < self._arguments.shape[1] and not (own[i] or near[i])]

    def _mean_jacobian(self, terms: list[Term]) -> Floats:
        """By central differences, since a user's lift has no known derivative."""
        steps = 1e-4 * np.eye(self._sample.shape[1])
        up, down = (
            [products(self._centered(self._sample + sign * step), terms).mean(axis=1) for step in steps]
            for sign in (1, -1)
        )
        jacobian: Floats = (np.array(up) - down).T / 2e-4
        return jacobian
