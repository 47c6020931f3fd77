"""The nonlinear benchmark's plants obey their balances, and its filter is a fair yardstick."""

import numpy as np
import pytest

from nonlinear.plants import PLANTS, ph_of
from nonlinear.trials import extended_kalman_filter, score, simulate


@pytest.mark.parametrize("name", PLANTS)
def test_the_filter_tracks_each_plant_inside_its_own_bands(name):
    plant = PLANTS[name]()
    rows = simulate(plant, 0, 900)
    history, test = rows[:500], rows[500:]
    states, found = plant.names("states"), extended_kalman_filter(plant, history, test)
    error, coverage = score(found, history, test, states)
    of_the_mean, _ = score(found.assign(**history[states].mean()), history, test, states)
    assert error < of_the_mean / 4
    assert 0.85 < coverage < 0.99


def test_the_ph_is_that_of_known_solutions():
    """Water, 1 mmol/L of strong acid and of strong base, and a buffer that is half bicarbonate."""
    found = ph_of(np.array([0, 1, -1, -50.0]), np.array([0, 0, 0, 100.0]))
    np.testing.assert_allclose(found, [7, 3, 11, 6.35], atol=1e-3)


def test_at_rest_the_column_gives_off_what_it_is_fed():
    plant = PLANTS["column"]()
    x = plant.initial
    for _ in range(1500):
        x = plant.step(x, np.array([2.0, 0.4, 0.55]))
    assert 0.4 * x[-1] + 0.6 * x[0] == pytest.approx(0.55, abs=1e-6)
    assert (np.diff(x) > 0).all()
