"""Run any simulated process, with seeded and bounded noise, as data sets or as an endless stream."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import DataError, suggest
from ...protocol.spec.plant_spec import PlantSpec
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
    """u(0), u(1), … without end."""
    disturbance_std: Floats
    sensor_std: Floats


class Simulator:
    """One seeded run of a process. Row k holds x(k), y(k) and the u(k) that acts from k to k+1."""

    def __init__(self, process: Process, seed: int) -> None:
        self._process, self._seed = process, seed
        self.document = process.document
        self.period = process.period
        self.test_samples = process.lengths[2]
        self.spec: PlantSpec = parse_spec(process.document, f"the {process.document['name']} simulator")
        parts = self.spec.subsystems.values()
        sensors = tuple(sensor for part in parts for sensor in part.sensors)
        self.columns = self.spec.states + sensors + tuple(name for part in parts for name in part.inputs)
        self._position = {name: i for i, name in enumerate(self.columns)}
        self._measured = np.array([self._position[p.measures[s]] for p in parts for s in p.sensors])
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
        for name in columns:
            if name not in self._position:
                raise DataError(
                    f"{self.spec.source}: there is no column {name!r}. {suggest(name, self.columns)}"
                )
        chosen = np.array([self._position[name] for name in columns], dtype=np.int64)
        return (
            Sample(number, self._time(self._test_row + number), row[chosen], number == 0)
            for number, row in enumerate(self._rows(self._test_state, self._test_row))
        )

    @cached_property
    def _test_state(self) -> Floats:
        rows = self._rows(self._process.initial, 0)
        return next(islice(rows, self._test_row, None))[: len(self.spec.states)]

    def _rows(self, state: Floats, first: int) -> Iterator[Floats]:
        """Rows from number `first` on. It also seeds the noise, so the test set can be replayed alone."""
        process, size = self._process, len(state)
        schedule = process.schedule(np.random.default_rng([self._seed, 1]))
        random = np.random.default_rng([self._seed, 2, first])
        std = np.concatenate([process.disturbance_std, process.sensor_std])
        for inputs in islice(schedule, first, None):
            noise = std * random.standard_normal(len(std)).clip(-NOISE_BOUND, NOISE_BOUND)
            yield np.concatenate([state, state[self._measured] + noise[size:], inputs])
            state = process.step(state, inputs, noise[:size])

    def _table(self, rows: Iterator[Floats], first: int, count: int) -> Table:
        return Table(
            columns=self.columns,
            values=np.fromiter(rows, np.dtype((np.float64, len(self.columns))), count),
            steps=np.minimum(np.arange(count, dtype=np.int64), 1),
            times=[self._time(row) for row in range(first, first + count)],
            period=self.period,
            source=self.spec.source,
        )

    def _time(self, row: int) -> str:
        return (_EPOCH + timedelta(seconds=row * self.period)).isoformat()
