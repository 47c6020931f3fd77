"""The loop that runs every agent's program, against rounds written out plainly."""

import numpy as np
import pytest

from koopmesh.agents.collective import Exchange, Progress, Total, run_together


@pytest.mark.parametrize("seed", range(5))
def test_agents_that_run_ahead_still_get_each_rounds_own_mail(seed):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.random((30, 12, 12)) < 0.15, 1)
    links, start = links | links.swapaxes(1, 2), rng.normal(size=12)

    def program(i):
        value = start[i : i + 1]
        for step, linked in enumerate(links):
            yield Progress("mixing", 0.0)
            peers = tuple(map(str, np.flatnonzero(linked[i])))
            heard = yield Exchange(peers, {"value": value})
            assert tuple(heard) == peers
            value = 0.5 * value + 0.2 * sum(arrays["value"] for arrays in heard.values())
            if step % 7 == 6:
                value = value + 0.1 * (yield Total(value))
        return value[0]

    expected = start
    for step, linked in enumerate(links):
        expected = 0.5 * expected + 0.2 * linked @ expected
        expected = expected + 0.1 * expected.sum() * (step % 7 == 6)
    results = run_together({str(i): program(i) for i in range(12)})
    assert list(results) == list(map(str, range(12)))
    np.testing.assert_allclose(list(results.values()), expected)


@pytest.mark.parametrize("other", [[], [Total(np.zeros(1))], [Exchange((), {})]])
def test_programs_that_are_out_of_step_fail_rather_than_hang(other):
    def program(requests):
        for request in requests:  # noqa: UP028
            yield request

    with pytest.raises(RuntimeError, match="out of step"):
        run_together({"a": program([Exchange(("b",), {})]), "b": program(other)})
