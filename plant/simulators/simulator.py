"""Run any simulated process, with seeded and bounded noise, as data sets or as an endless stream."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import DataError, suggest
from ...protocol.lab_results import in_samples
from ...protocol.spec.plant_spec import PlantSpec, lab_columns
from ...protocol.spec.spec_file import parse_spec
from ...protocol.table import Sample, Table

NOISE_BOUND = 5.0
"""Gaussian noise is clipped at this many standard deviations."""

_EPOCH = datetime(2024, 1, 1)


class Datasets(NamedTuple):
    """Three consecutive stretches of one run."""

    train: Table
    validate: Table
    test: Table


class Laboratory(NamedTuple):
    """It measures the spec's `labs`."""

    interval: int
    """Samples between draws."""
    std: float


@dataclass(frozen=True, eq=False)
class Process:
    """x(k+1) = step(x(k), u(k), w(k)) and y(k) = x(k)[measured] + v(k), with vectors in the spec's order."""

    document: Mapping[str, Any]
    """The keys of its plant.toml. `measures` says which state each sensor reads."""
    period: float
    """Seconds."""
    lengths: tuple[int, int, int]
    """Samples for training, validation and testing."""
    initial: Floats
    step: Callable[[Floats, Floats, Floats], Floats]
    schedule: Callable[[np.random.Generator], Iterator[Floats]]
    """u(0), u(1), … without end. Values after the spec's inputs act on the plant, and are not recorded."""
    disturbance_std: Floats
    sensor_std: Floats
    laboratory: Laboratory | None = None


class Simulator:
    """One seeded run of a process. Row k holds x(k), y(k) and the u(k) that acts from k to k+1.

    In the data sets a lab state has only its results, on the rows of their draws. A stream has its true
    value, and gives each result in the `lab_columns` when it is due.
    """

    def __init__(self, process: Process, seed: int) -> None:
        self._process, self._seed = process, seed
        self.document = process.document
        self.period = process.period
        self.test_samples = process.lengths[2]
        self.spec: PlantSpec = parse_spec(process.document, f"the {process.document['name']} simulator")
        parts = self.spec.subsystems.values()
        sensors = tuple(sensor for part in parts for sensor in part.sensors)
        self.columns = self.spec.states + sensors + self.spec.inputs
        self._position = {name: i for i, name in enumerate(self.columns)}
        self._measured = np.array([self._position[p.measures[s]] for p in parts for s in p.sensors])
        self._labs = [self._position[state] for state in self.spec.labs]
        self._test_row = sum(process.lengths[:2])

    def datasets(self) -> Datasets:
        train = self._process.lengths[0]
        rows = self._rows(self._process.initial, 0)
        first, second = self._table(rows, 0, train), self._table(rows, train, self._test_row - train)
        self._test_state = next(rows)[: len(self.spec.states)]
        return Datasets(first, second, self.test_from(self._test_state))

    def test_from(self, state: Floats) -> Table:
        """The test set's inputs and noise, played from another first state."""
        rows = self._rows(np.asarray(state, dtype=np.float64), self._test_row)
        return self._table(rows, self._test_row, self.test_samples)

    def stream(self, columns: Sequence[str]) -> Iterator[Sample]:
        """The named columns, from the test set's first row on, without end."""
        streamed = (*self.columns, *(name for state in self.spec.labs for name in lab_columns(state)))
        position = {name: i for i, name in enumerate(streamed)}
        for name in columns:
            if name not in position:
                raise DataError(
                    f"{self.spec.source}: there is no column {name!r}. {suggest(name, self.columns)}"
                )
        chosen = np.array([position[name] for name in columns], dtype=np.int64)
        rows = self._rows(self._test_state, self._test_row)
        return (
            Sample(number, self._time(self._test_row + number), row[chosen], number == 0)
            for number, row in enumerate(self._with_results(rows) if self._labs else rows)
        )

    @cached_property
    def _test_state(self) -> Floats:
        rows = self._rows(self._process.initial, 0)
        return next(islice(rows, self._test_row, None))[: len(self.spec.states)]

    def _rows(self, state: Floats, first: int) -> Iterator[Floats]:
        """Rows from number `first` on. It also seeds the noise, so the test set can be replayed alone."""
        process, size, recorded = self._process, len(state), len(self.spec.inputs)
        schedule = process.schedule(np.random.default_rng([self._seed, 1]))
        random = np.random.default_rng([self._seed, 2, first])
        std = np.concatenate([process.disturbance_std, process.sensor_std])
        for inputs in islice(schedule, first, None):
            noise = std * random.standard_normal(len(std)).clip(-NOISE_BOUND, NOISE_BOUND)
            yield np.concatenate([state, state[self._measured] + noise[size:], inputs[:recorded]])
            state = process.step(state, inputs, noise[:size])

    def _analyse(self, row: Floats, number: int) -> Floats:
        """The lab states' results for a row, or NaN if nothing is drawn there."""
        laboratory = self._process.laboratory
        if laboratory is None or number % laboratory.interval:
            return np.full(len(self._labs), np.nan)
        noise = np.random.default_rng([self._seed, 3, number]).standard_normal(len(self._labs))
        results: Floats = row[self._labs] + laboratory.std * noise.clip(-NOISE_BOUND, NOISE_BOUND)
        return results

    def _with_results(self, rows: Iterator[Floats]) -> Iterator[Floats]:
        seconds = [delay for part in self.spec.subsystems.values() for delay in part.lab_delay.values()]
        delays = [in_samples(self.spec, delay, self.period, "lab_delay") for delay in seconds]
        under_way = [deque([math.nan] * delay) for delay in delays]
        for number, row in enumerate(rows, self._test_row):
            due = []
            for queue, value in zip(under_way, self._analyse(row, number).tolist(), strict=True):
                queue.append(value)
                result = queue.popleft()
                due += [result, math.nan if math.isnan(result) else len(queue)]
            yield np.concatenate([row, due])

    def _table(self, rows: Iterator[Floats], first: int, count: int) -> Table:
        values: Floats = np.fromiter(rows, np.dtype((np.float64, len(self.columns))), count)
        if self._labs:
            values[:, self._labs] = [self._analyse(row, number) for number, row in enumerate(values, first)]
        return Table(
            columns=self.columns,
            values=values,
            steps=np.minimum(np.arange(count, dtype=np.int64), 1),
            times=[self._time(row) for row in range(first, first + count)],
            period=self.period,
            source=self.spec.source,
        )

    def _time(self, row: int) -> str:
        return (_EPOCH + timedelta(seconds=row * self.period)).isoformat()
