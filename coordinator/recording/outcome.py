"""The tables that are printed when a run ends, and by `koopmesh status`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...protocol.errors import RunError
from ...protocol.model.plan import Assignment
from ..scores.assessment import share_text
from ..scores.health import refit_advice
from ..text import counted, first_few, text_table
from .run_folder import REPORT


@dataclass(frozen=True)
class RunOutcome:
    complete: bool
    folder: Path
    rows: int = 0
    estimates: Path | None = None
    summary: Mapping[str, Any] | None = None

    def describe(self, plan: Sequence[Assignment]) -> str:
        """The closing table of accuracy and latency."""
        wrote = f"{counted(self.rows, 'row')} in {self.estimates}"
        if self.summary is None:
            return f"Stopped early. The earlier result stands; this run left {wrote}."
        summary = self.summary
        lines = [_agent_table(summary, plan), ""]
        if "rmse_scaled" in summary:
            scores = [f"Scaled RMSE {summary['rmse_scaled']:.3g}"]
            if "rmse_scaled_hidden" in summary:
                scores.append(f"hidden states {summary['rmse_scaled_hidden']:.3g}")
            if "coverage_95" in summary:
                scores.append(f"{summary['coverage_95']:.0%} of true values inside the 95% band")
            lines.append("; ".join(scores) + ".")
        if summary.get("labs"):
            lines += ["", _lab_table(summary["labs"]), ""]
        for title, key in (("Flags", "flags"), ("Dropped messages", "drops")):
            if summary.get(key):
                lines.append(f"{title}: {_commonest(summary[key])}.")
        if summary["drops"].get("queue_full"):
            lines.append(
                "Agents fell behind and skipped samples. If no fault explains it, lengthen --period."
            )
        if summary.get("plant", {}).get("drops", {}).get("backlog_full"):
            lines.append(
                "ROWS ARE MISSING: the coordinator was away, or too slow, for longer than the backlog lasts."
            )
        lines += refit_advice(summary)
        lines.append(
            f"{'Wrote' if self.complete else 'Stopped, with'} {wrote}. Report: {self.folder / REPORT}"
        )
        return "\n".join(lines).replace("\n\n\n", "\n\n")

    def check(self) -> None:
        """Raise if an estimate diverged."""
        flags = self.summary["flags"] if self.summary else {}
        diverged = {flag.partition(":")[2]: n for flag, n in flags.items() if flag.startswith("diverged:")}
        if diverged:
            raise RunError(
                f"THE ESTIMATE DIVERGED, by subsystem and rows: {_commonest(diverged)}. Those cells of "
                f"{self.estimates} are blank and flagged. Try the overlap method with a larger --overlap, or "
                "identify again from data that covers this operating range."
            )


def describe_status(status: Mapping[str, Any]) -> str:
    rows = []
    for name, member in {**status["agents"], "(plant)": status.get("plant")}.items():
        if member:
            counts = [member.get(key) for key in ("lag", "missed_deadlines", "restarts")]
            drops = sum(member.get("drops", {}).values())
            rows.append([name, member["state"], member["pid"], *_step_times(member), *counts, drops])
    header = ["agent", "state", "pid", "p50 µs", "p99 µs", "max µs", "lag", "missed", "restarts", "drops"]
    written = f"; rows written: {status['samples']:,}" if "samples" in status else ""
    parts = [f"Run {status['run']}: {status['state']}{written}.", text_table(header, rows)]
    if len(models := status.get("models", ())) > 1:
        parts[0] += f" Model {models[-1]['model']} since row {models[-1]['first_row']:,}."
    if status.get("labs"):
        parts.append(_lab_table(status["labs"]))
    return "\n\n".join(filter(None, [*parts, "\n".join(refit_advice(status))]))


def _lab_table(labs: Mapping[str, Mapping[str, float]]) -> str:
    """Each result is set against the estimate that was made before it was known."""
    rows = []
    for state, facts in labs.items():
        rmse = f"{facts['rmse_scaled']:.3g}" if "rmse_scaled" in facts else None
        counts = f"{facts['results']:,}", f"{facts['set_aside']:,}"
        rows.append([state, *counts, rmse, share_text(facts.get("coverage_95")), f"{facts['bias']:+.3g}"])
    return text_table(["lab", "results", "set aside", "scaled RMSE", "in 95% band", "bias"], rows)


def _agent_table(summary: Mapping[str, Any], plan: Sequence[Assignment]) -> str:
    scores, rows = summary.get("states", {}), []
    counts = {"constrained": "constrained_steps"}
    if not summary["lockstep"]:
        counts |= {"missed": "missed_deadlines", "degraded": "degraded_samples", "absent": "absent_samples"}
    for agent in plan:
        facts = summary["agents"][agent.name]
        squares = [scores[s]["rmse_scaled"] ** 2 for s in agent.states if "rmse_scaled" in scores.get(s, {})]
        rmse = f"{(sum(squares) / len(squares)) ** 0.5:.3g}" if squares else None
        rows.append([agent.name, facts["pid"], rmse, *_step_times(facts), *map(facts.get, counts.values())])
    return text_table(["agent", "pid", "scaled RMSE", "p50 µs", "p99 µs", "max µs", *counts], rows)


def _step_times(agent: Mapping[str, Any]) -> list[str | None]:
    times = agent.get("step_us")
    return [f"{times[key]:,.0f}" if times else None for key in ("p50", "p99", "max")]


def _commonest(counts: Mapping[str, int]) -> str:
    return first_few([f"{name} ({count:,})" for name, count in Counter(counts).most_common()], 8)
