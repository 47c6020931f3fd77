import json
from contextlib import closing

import pytest

from koopmesh.coordinator.recording.resume import (
    FILE,
    RunCheckpoint,
    fingerprint,
    load_position,
    save_position,
)
from koopmesh.coordinator.recording.run_folder import RunFolder, check_run_destination
from koopmesh.protocol.errors import InputError
from koopmesh.protocol.wire.messages import Offer


def write_run(path, text, *, paced=False, complete=True):
    def write(staging):
        (staging / "summary.json").write_text(json.dumps({"lockstep": not paced, "complete": complete}))
        (staging / "report.html").write_text(text)

    with closing(RunFolder(path, paced)) as folder:
        folder.append(text)
        folder.conclude(complete, write)


def contents(path):
    files = [*path.rglob("*.csv"), *path.rglob("*.html"), *path.rglob("*.txt")]
    return {str(file.relative_to(path)): file.read_text() for file in files}


def test_a_finished_replay_is_replaced_only_by_a_finished_one(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    write_run(tmp_path, "1")
    write_run(tmp_path, "2", complete=False)
    assert contents(tmp_path) == {
        "mine.txt": "mine",
        "estimates.csv": "1",
        "report.html": "1",
        "estimates.partial.csv": "2",
    }
    write_run(tmp_path, "3")
    assert contents(tmp_path) == {"mine.txt": "mine", "estimates.csv": "3", "report.html": "3"}


def test_live_results_and_foreign_files_are_moved_aside(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    write_run(tmp_path, "live", paced=True)
    write_run(tmp_path, "replay")
    assert contents(tmp_path) == {
        "earlier-1/report.html": "mine",
        "earlier-2/estimates.csv": "live",
        "earlier-2/report.html": "live",
        "estimates.csv": "replay",
        "report.html": "replay",
    }


def test_a_folder_in_use_is_refused(tmp_path):
    with closing(RunFolder(tmp_path, paced=True)) as first:
        first.append("rows")
        with pytest.raises(InputError, match="another run is writing here"):
            RunFolder(tmp_path, paced=False)
    assert contents(tmp_path) == {"estimates.csv": "rows"}


def test_a_place_that_is_not_ours_is_refused(tmp_path):
    (tmp_path / "status.json").write_text("[]")
    with pytest.raises(InputError, match="did not write this"):
        check_run_destination(tmp_path)
    with pytest.raises(InputError, match="this is a file"):
        check_run_destination(tmp_path / "status.json" / "run")


def test_a_run_resumes_only_on_its_own_file_from_an_intact_checkpoint(tmp_path, caplog):
    estimates = tmp_path / "estimates.csv"
    estimates.write_text("head\nrow 0\nrow")
    offer = Offer(("x",), True, -1, 1.0, 0.5, ())
    position = RunCheckpoint("run", "model", offer, 0, 11, fingerprint(tmp_path, 11), 0.0, "running", {})
    save_position(tmp_path, position)
    assert load_position(tmp_path, tmp_path, "model", "") == position
    assert load_position(tmp_path, tmp_path, "other model", "") is None
    assert load_position(tmp_path, tmp_path, "model", "other run") is None
    with closing(RunFolder(tmp_path, paced=True, resume_at=position.size)) as folder:
        folder.append("row 1\n")
    assert estimates.read_text() == "head\nrow 0\nrow 1\n"

    estimates.write_text("another run's rows\n")
    assert load_position(tmp_path, tmp_path, "model", "") is None
    assert "does not match its checkpoint" in caplog.text
    (tmp_path / FILE).write_text((tmp_path / FILE).read_text().replace("11", "12"))
    assert load_position(tmp_path, tmp_path, "model", "") is None
    assert "the checkpoint is damaged" in caplog.text
