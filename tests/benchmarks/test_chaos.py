"""The chaos benchmark notices each thing that it looks for."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from chaos.equality import Equality
from chaos.faults import SECONDS, draw
from chaos.memory import Memory
from chaos.verdict import Fault, judge


def verdict(service="agent-a", kind="kill", restarts=1, factor=1.0, repeated=False):
    calm = pd.DataFrame({"time": range(200), "flags": ""})
    rows, errors = calm.copy(), np.ones((200, 2))
    rows.loc[20:39, "flags"], errors[20:40, 0] = "absent:a;degraded:a", np.nan
    rows.loc[7, "time"] -= repeated
    errors[40:90], errors[90:, 1] = 9.0, factor
    fault = Fault(kind, service, 10, 15, 200)
    return judge([fault], restarts, rows, calm, errors, np.ones((200, 2)), np.array([False, True]))


def test_an_excused_absence_and_a_timely_recovery_pass():
    result = verdict(factor=1.19)
    assert result.failures() == []
    assert result.effects[0][1:] == (20, 20, 0, 25, pytest.approx(1.19), 9.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"service": "coordinator"}, "20 estimates"),
        ({"kind": "loss", "restarts": 0}, "20 estimates"),
        ({"factor": 1.21}, "1.21 times"),
        ({"repeated": True}, "repeated"),
        ({"restarts": 2}, "2 restarts"),
    ],
)
def test_each_criterion_can_fail(change, message):
    (failure,) = verdict(**change).failures()
    assert message in failure


def test_growing_memory_fails():
    levels = {"plant": [40.0] + [50.0] * 9, "coordinator": [50 + 0.3 * i for i in range(10)]}
    assert Memory(9, {"samples": 9}, levels, 0).failures() == ["coordinator grew from 50.3 to 52.7 MB"]


def test_each_part_prints_its_limit():
    assert "the limit is 1e-08" in str(Equality(5, 2, 0.0, True))
    assert "is 1.2 times the calm run's error" in str(verdict())
    assert "The limit is 2 MB of growth" in str(Memory(9, {"flags": {}}, {"plant": [40.0] * 10}, 0))


def test_fifty_faults_hit_every_role_with_every_kind():
    faults = draw(50, 3, ["agent-a", "agent-b", "agent-c"])
    counts = Counter((kind, service.partition("-")[0]) for kind, service, _ in faults)
    assert (len(faults), len(counts)) == (50, 3 * len(SECONDS))
    assert faults == draw(50, 3, ["agent-a", "agent-b", "agent-c"])
