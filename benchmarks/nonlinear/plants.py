"""Nonlinear plants of five kinds. Every function of the state also takes a stack of states, one a row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from koopmesh.plant.simulators import separator as flash

Motion = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Plant:
    """x(k+1) = step(x(k), u(k)) + w(k) and y(k) = read(x(k)) + v(k), with vectors in the spec's order."""

    subsystems: dict[str, dict]
    step: Motion
    read: Callable[[np.ndarray], np.ndarray]
    initial: np.ndarray
    disturbance_std: np.ndarray
    sensor_std: np.ndarray
    input_ranges: dict[str, tuple[float, float]]
    mean_hold: int
    """Samples between an input's jumps to a random level in its range."""
    lowest: np.ndarray | float = 0.0
    """No disturbance takes a state below this."""

    def names(self, kind: str) -> list[str]:
        return [name for subsystem in self.subsystems.values() for name in subsystem.get(kind, ())]


def runge_kutta(derivative: Motion, period: float, substeps: int) -> Motion:
    def step(x, u):
        h = period / substeps
        for _ in range(substeps):
            slope, total = 0.0, 0.0
            for reach, weight in ((0, 1), (h / 2, 2), (h / 2, 2), (h, 1)):
                slope = derivative(x + reach * slope, u)
                total = total + weight * slope
            x = x + h / 6 * total
        return x

    return step


def _by_unit(x: np.ndarray, size: int) -> np.ndarray:
    return x.reshape(*x.shape[:-1], -1, size)


def separator() -> Plant:
    """The plant of `koopmesh demo separator`."""
    return Plant(
        flash.process().document["subsystems"],
        flash.advance,
        read=lambda x: x[..., 2::3],
        initial=flash.INITIAL_CONDITION,
        disturbance_std=flash.DISTURBANCE_STD,
        sensor_std=flash.SENSOR_STD,
        input_ranges={f"Q{i}": flash.HEAT_RANGE for i in (1, 2, 3)},
        mean_hold=flash.MEAN_HOLD,
    )


def bioreactors() -> Plant:
    """Three fed fermenters in series, with Haldane growth that the product inhibits. In hours and g/L.

    Biomass X is measured. Substrate S and product P are hidden.
    """

    def derivative(x, u):
        tanks, dilution, feeds = _by_unit(x, 3), u[0], u[1:]
        biomass, substrate, product = tanks[..., 0], tanks[..., 1], tanks[..., 2]
        growth = 0.6 * biomass * substrate / (2 + substrate + substrate**2 / 25) / (1 + product / 15)
        change = growth[..., None] * [1, -2.5, 0.8] - dilution * tanks
        # A later tank takes three fifths of its flow from the one before, and the rest as fresh feed.
        change[..., 1:, :] += 0.6 * dilution * tanks[..., :-1, :]
        change[..., 1] += dilution * feeds * [1, 0.4, 0.4]
        change[..., 2] += 0.02 * biomass
        return change.reshape(x.shape)

    return Plant(
        {
            f"fermenter{i}": {
                "states": [f"X{i}", f"S{i}", f"P{i}"],
                "inputs": ["dilution", f"feed{i}"],
                "sensors": [f"AI{i}"],
                "measures": {f"AI{i}": f"X{i}"},
                "neighbors": [f"fermenter{i - 1}"] if i > 1 else [],
            }
            for i in (1, 2, 3)
        },
        runge_kutta(derivative, 0.3, 1),
        read=lambda x: x[..., ::3],
        initial=np.tile([5.0, 2.0, 5.0], 3),
        disturbance_std=np.tile([0.01, 0.01, 0.01], 3),
        sensor_std=np.full(3, 0.05),
        input_ranges={"dilution": (0.04, 0.27), "feed1": (6, 24), "feed2": (6, 40), "feed3": (6, 40)},
        mean_hold=50,
    )


def tanks() -> Plant:
    """Three tanks that drain into each other through valves, by Torricelli's law. In minutes, m and m³/min.

    Each flow lags its level, and is read only as the pressure drop over an orifice, which goes as its square.
    """

    def derivative(x, u):
        level, flow = x[..., ::2], x[..., 1::2]
        change = np.empty_like(x)
        change[..., ::2] = -flow
        change[..., 0] += u[0]
        change[..., 2::2] += flow[..., :-1]
        change[..., 1::2] = (u[1:] * np.sqrt(np.maximum(level, 0)) - flow) / 0.4
        return change

    return Plant(
        {
            f"tank{i}": {
                "states": [f"level{i}", f"flow{i}"],
                "inputs": [f"valve{i}"] if i > 1 else ["inflow", "valve1"],
                "sensors": [f"PDI{i}"],
                "neighbors": [f"tank{i - 1}"] if i > 1 else [],
            }
            for i in (1, 2, 3)
        },
        runge_kutta(derivative, 0.2, 1),
        read=lambda x: 20 * x[..., 1::2] ** 2,
        initial=np.tile([1.0, 0.7], 3),
        disturbance_std=np.tile([4e-3, 2e-3], 3),
        sensor_std=np.full(3, 0.2),
        input_ranges={"inflow": (0.2, 1.3), **{f"valve{i}": (0.45, 1.1) for i in (1, 2, 3)}},
        mean_hold=50,
    )


def ph_of(acid: np.ndarray, carbonate: np.ndarray) -> np.ndarray:
    """The pH at which the charges balance, from the excess of strong acid and all carbonate, in mmol/L."""
    ph, reach = np.full(np.shape(acid), 7.0), 3.5
    for _ in range(48):
        first, second = 10 ** (ph - 6.35), 10 ** (2 * ph - 6.35 - 10.33)
        anions = acid + 10 ** (ph - 11) + carbonate * (first + 2 * second) / (1 + first + second)
        ph, reach = ph + reach * np.sign(10 ** (3 - ph) - anions), reach / 2
    return ph


def neutralisation() -> Plant:
    """Acid waste with a carbonate buffer, dosed with caustic in two tanks. In minutes, L and mmol/L.

    The states are the reaction invariants, and the only sensors are two pH probes.
    """

    def derivative(x, u):
        waste, buffer, first, second = u
        through = waste + buffer + first
        entering = np.array([3 * waste - 30 * buffer - 30 * first, 30 * buffer])
        one, two = x[..., :2], x[..., 2:]
        dosed = through * one - (through + second) * two - [30 * second, 0]
        return np.concatenate([(entering - through * one) / 60, dosed / 90], axis=-1)

    return Plant(
        {
            f"tank{i}": {
                "states": [f"acid{i}", f"carbonate{i}"],
                "inputs": ["waste", "buffer", "caustic1", "caustic2"][: 2 + i],
                "sensors": [f"pH{i}"],
                "neighbors": ["tank1"] if i > 1 else [],
            }
            for i in (1, 2)
        },
        runge_kutta(derivative, 0.3, 1),
        read=lambda x: ph_of(x[..., ::2], x[..., 1::2]),
        initial=np.array([-1.0, 1.5, -1.5, 1.5]),
        disturbance_std=np.tile([8e-3, 4e-3], 2),
        sensor_std=np.full(2, 0.05),
        input_ranges={"waste": (10, 24), "buffer": (0.4, 1.6), "caustic1": (0.4, 2), "caustic2": (0, 0.9)},
        mean_hold=40,
        lowest=np.array([-np.inf, 0, -np.inf, 0]),
    )


def column() -> Plant:
    """A binary distillation column of nine stages, counted from the reboiler. In minutes and kmol.

    The relative volatility is 2.5, and the flows are constant within each half. One stage in three has an
    analyser, and the rest are hidden.
    """
    holdups, feed_stage = np.array([3.0, *[1.0] * 7, 3.0]), 4

    def derivative(x, u):
        boilup, distillate, feed_fraction = u
        # Of the feed of 1 kmol/min, `distillate` leaves at the top and the rest at the bottom.
        liquid = boilup - distillate + (np.arange(1, 9) <= feed_stage)
        rising = boilup * 2.5 * x[..., :-1] / (1 + 1.5 * x[..., :-1]) - liquid * x[..., 1:]
        change = np.zeros_like(x)
        change[..., 1:] += rising
        change[..., :-1] -= rising
        change[..., feed_stage] += feed_fraction
        change[..., 0] -= (1 - distillate) * x[..., 0]
        change[..., -1] -= distillate * x[..., -1]
        return change / holdups

    sections = ("bottom", "middle", "top")
    return Plant(
        {
            name: {
                "states": [f"x{3 * i + stage}" for stage in (1, 2, 3)],
                "inputs": ["boilup", "distillate", *["feed_fraction"] * (name == "middle")],
                "sensors": [f"AI{3 * i + 2}"],
                "measures": {f"AI{3 * i + 2}": f"x{3 * i + 2}"},
                "neighbors": [sections[j] for j in (i - 1, i + 1) if 0 <= j < 3],
            }
            for i, name in enumerate(sections)
        },
        runge_kutta(derivative, 0.3, 2),
        read=lambda x: x[..., 1::3],
        initial=np.linspace(0.1, 0.9, 9),
        disturbance_std=np.full(9, 5e-4),
        sensor_std=np.full(3, 5e-3),
        input_ranges={"boilup": (1.2, 3.2), "distillate": (0.3, 0.7), "feed_fraction": (0.3, 0.7)},
        mean_hold=60,
    )


PLANTS = {make.__name__: make for make in (separator, bioreactors, tanks, neutralisation, column)}
