"""The separator's demo, whose report and closing table also show a linear model."""

import pytest

from support.processes import koopmesh, read_summary


def test_the_separators_demo_shows_both_models(tmp_path):
    job = koopmesh("demo", "separator", "--seed", 2, "--out", tmp_path)
    *_, of_the_run, of_linear = job.stdout.split()
    assert float(of_the_run) == pytest.approx(read_summary(tmp_path)["rmse_scaled_hidden"], abs=1e-4)
    assert float(of_the_run) < float(of_linear) / 2 < 0.1
    assert (tmp_path / "report.html").read_text("utf-8").count("· linear model 0.") == 6
