"""The outcome of replays as tables, for the terminal and the report alike."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from softgauge.tools.tables import table
from softgauge_drivers.historian.table import counted
from softgauge_drivers.historian.time_form import duration

Summary = dict[str, Any]
Rows = list[list[str | float | None]]
_MOST_SAMPLES_TOLD = 20


def percent(share: float | None) -> str | None:
    """Never rounds to all or nothing."""
    if share is None:
        return None
    return f"{100 * share:.0f} %" if share in (0, 1) else f"{min(max(100 * share, 0.1), 99.9):.1f} %"


def score_table(scores: Sequence[Summary]) -> tuple[list[str], Rows]:
    header = ["estimate", "unit", "estimator", "RMSE", "bias", "largest", "in 95 % band", "points"]
    return header, [
        [
            *(score[key] for key in ("variable", "unit", "estimator", "rmse", "bias", "largest")),
            percent(score["coverage"]),
            f"{score['points']:,}"
            + (f" ({score['unanswered']:,} without an estimate)" * bool(score["unanswered"])),
        ]
        for score in scores
    ]


def validation_table(summary: Summary) -> tuple[list[str], Rows]:
    """Each estimator's record against the laboratory, beside that of the previous sample."""
    header = ["sampled", "unit", "estimator", "RMSE", "bias", "in 95 % band", "samples", "control chart"]
    rows: Rows = []
    for each in summary["estimators"]:
        for record in each["validation"]:
            about = record["variable"], record["unit"]
            count = f"{record['count']:,}" + f" ({record['held']:,} more held)" * bool(record["held"])
            signals = ", ".join(record["signals"]).replace("_", " ") or "no signal"
            rows.append([*about, each["estimator"], *_figures(record, ""), count, signals])
            if each is summary["estimators"][0] and record["count"] > 1:
                figures = _figures(record, "last_value_")
                rows.append([*about, "previous sample", *figures, f"{record['count'] - 1:,}", ""])
    return header, sorted(rows, key=lambda row: str(row[0]))


def _figures(record: Summary, prefix: str) -> list[str | float | None]:
    return [record[f"{prefix}rmse"], record[f"{prefix}bias"], percent(record[f"{prefix}in_band"])]


def mean_scores(summaries: Sequence[Summary]) -> list[Summary]:
    """The mean RMSE over the runs, for each sensor, estimate and estimator."""
    keys = "sensor", "variable", "unit", "estimator"
    groups: dict[tuple[str, ...], list[float]] = {}
    for summary in summaries:
        for score in summary["scores"]:
            if score["rmse"] is not None:
                groups.setdefault(tuple((summary | score)[key] for key in keys), []).append(score["rmse"])
    return [
        dict(zip(keys, group, strict=True))
        | {"mean_rmse": fmean(each), "worst_rmse": max(each), "runs": len(each)}
        for group, each in groups.items()
    ]


def mean_table(summaries: Sequence[Summary]) -> tuple[list[str], Rows]:
    header = ["sensor", "estimate", "unit", "estimator", "mean RMSE", "worst run", "runs"]
    return header, [list(row.values()) for row in mean_scores(summaries)]


def headline(summary: Summary) -> str:
    steps = f"{counted(summary['steps'], 'step')} of {duration(summary['period'])}"
    return f"{steps}, {summary['start']} to {summary['end']}"


def warnings(summary: Summary) -> list[str]:
    """What was understood of the files, and which samples were not applied."""
    unused = [sample for sample in summary["samples"] if sample["status"] != "applied"]
    told = [
        f"{each['place']}: sample {each['status']}: {each['reason']}" for each in unused[:_MOST_SAMPLES_TOLD]
    ]
    rest = len(unused) - len(told)
    return [
        *summary["notes"],
        *told,
        *[f"{rest} more samples were not applied; --json lists them"] * bool(rest),
    ]


def text(summaries: Sequence[Summary]) -> str:
    parts = list(map(_text, summaries))
    if len(summaries) > 1 and mean_scores(summaries):
        parts.append("Over all runs\n" + table(*mean_table(summaries)))
    return "\n\n".join(parts)


def _text(summary: Summary) -> str:
    lines = [f"{summary['sensor']} on {summary['run']}: {headline(summary)}"]
    for each in summary["estimators"]:
        shares = [f"{percent(n / summary['steps'])} {quality}" for quality, n in each["quality"].items() if n]
        lines.append(f"{each['estimator']}: {', '.join(shares)}")
        lines += [f"  {counted(count, 'step')}: {reason}" for reason, count in each["reasons"].items()]
    if samples := summary["samples"]:
        applied = sum(sample["status"] == "applied" for sample in samples)
        lines.append(f"{applied} of {counted(len(samples), 'sample')} applied")
    if summary["scores"]:
        lines += ["", table(*score_table(summary["scores"])), ""]
    header, rows = validation_table(summary)
    if rows:
        lines += ["Against the laboratory, each sample scored before it was used:", table(header, rows), ""]
    return "\n".join([*lines, f"wrote {summary['out']}"])
