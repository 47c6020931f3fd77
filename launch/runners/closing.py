"""Print a job's closing tables and set its exit code, whether it ran in one process or in several."""

import logging
from pathlib import Path

import click

from ...coordinator.recording.outcome import RunOutcome
from ...coordinator.scores.assessment import describe_model
from ...coordinator.scores.traces import TRUTH_NOTE
from ...protocol.model.plan import plan_agents
from ...protocol.model.plant_model import PlantModel
from .signals import StopRequest

log = logging.getLogger(__name__)


def close_identification(model: PlantModel, out: Path) -> None:
    click.echo(f"{describe_model(model)}\n\nSaved the model in {out}.\n")


def close_estimation(model: PlantModel, outcome: RunOutcome, stop: StopRequest) -> None:
    if outcome.rows:
        click.echo(outcome.describe(plan_agents(model)))
    # The source's own notes were logged at the start.
    for note in (outcome.summary or {}).get("notes", ()):
        if note.startswith(TRUTH_NOTE):
            log.warning("%s", note)
    outcome.check()
    if not outcome.complete:
        stop.exit()
