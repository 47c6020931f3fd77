import numpy as np
import pytest

from koopmesh.coordinator.scores.assessment import describe_model, findings
from support.assessed import assessed_model, assessment, chain_document


def model_with(*assessments):
    named = {f"unit{i}": held_out for i, held_out in enumerate(assessments)}
    return assessed_model(chain_document(len(named)), named)


def lines(model):
    return [" ".join(line.split()) for line in describe_model(model).splitlines()]


def test_tables_give_each_subsystem_and_hidden_state():
    text = lines(
        model_with(
            assessment(open_loop=[0.1, 0.7], choices=(("delays", "2"), ("ridge", "0.1"))),
            assessment(
                open_loop=np.inf, choices=(("delays", "2"), ("ridge", "1")), warnings=("Q is constant.",)
            ),
        )
    )
    assert {
        "unit0 0.00100 0.50000",
        "unit1 0.00100 diverged",
        "C0 0.01000 0.20000 0.03000 94.0% beats the regression",
        "delays 2",
        "ridge 0.1 (unit0); 1 (unit1)",
        "overlap 1",
        "spectral radius 0.8700 (below 1: estimation errors die out)",
        "unit1: Q is constant.",
    } <= set(text)
    assert not any(line.startswith("T0") or "cannot tell" in line for line in text)


@pytest.mark.parametrize(
    ("estimation", "verdict"),
    [
        (0.03, "level with the regression"),
        (0.05, "the regression does better"),
        (0.19, "the sensors cannot tell it"),
        (np.inf, "the estimate diverged"),
        (np.nan, "not assessed"),
    ],
)
def test_verdicts(estimation, verdict):
    assert [row.verdict for row in findings(model_with(assessment(estimation=estimation))).states] == [
        verdict
    ]


def test_a_large_plant_is_shortened_but_its_untold_states_are_counted():
    parts = (
        assessment(estimation=0.3 if i >= 960 else 0.01, choices=(("ridge", str(i)),), warnings=(f"w{i}",))
        for i in range(1000)
    )
    text = lines(model_with(*parts))
    assert len(text) < 80
    assert "cannot tell 40 of 1,000 hidden states" in " ".join(text)
    assert "The worst 16 of 1,000 states:" in text
    assert any(line.startswith("C960 0.30000") for line in text)


def test_a_model_without_an_assessment_says_so():
    assert "This model has not been assessed on held-out data." in lines(model_with(None))
