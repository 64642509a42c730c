"""The report of a replay as one HTML page, without scripts or other files."""

from collections.abc import Iterator, Sequence
from html import escape

from softgauge.tools.html import html_page, html_table
from softgauge.tools.replay.charts import QUALITY_COLOURS, Charts
from softgauge.tools.replay.display import displayed
from softgauge.tools.replay.estimator_run import MODEL_ALONE
from softgauge.tools.replay.job import LAST_VALUE, Outcome
from softgauge.tools.replay.summary import (
    Rows,
    Summary,
    headline,
    mean_table,
    percent,
    score_table,
    validation_table,
)
from softgauge.tools.tables import cell_text
from softgauge_estimators.variables import Variable

_MOST_CHARTS = 30
_MOST_SAMPLES = 200


def page(outcomes: Sequence[Outcome]) -> str:
    titles = [f"{each.summary['sensor']} on {each.summary['run']}" for each in outcomes]
    parts = list(_overview(outcomes, titles)) if len(outcomes) > 1 else []
    for index, (title, outcome) in enumerate(zip(titles, outcomes, strict=True)):
        parts += [f'<h1 id="run{index}">{escape(title)}</h1>', *_run(outcome, _MOST_CHARTS // len(outcomes))]
    return html_page(titles[0] if len(titles) == 1 else f"{len(titles)} replays", parts)


def _overview(outcomes: Sequence[Outcome], titles: list[str]) -> Iterator[str]:
    links = "".join(f'<li><a href="#run{i}">{escape(title)}</a></li>' for i, title in enumerate(titles))
    yield f"<h1>{len(outcomes)} replays</h1><section><h2>Over all runs</h2>"
    yield (
        html_table(*mean_table([displayed(each.summary, each.displays) for each in outcomes]))
        + f"<ul>{links}</ul></section>"
    )


def _run(outcome: Outcome, room: int) -> Iterator[str]:
    summary = displayed(outcome.summary, outcome.displays)
    charts = Charts(outcome)
    variables = outcome.traces[0].variables
    # The headline, and what has a reference without being measured: that is what a soft sensor is for.
    proven = outcome.references.keys() - outcome.traces[0].measurements or outcome.references.keys()
    variables = sorted(variables, key=lambda each: (each.name != outcome.headline, each.name not in proven))
    main = ([each for each in variables if each.name in (outcome.headline, *proven)] or variables)[:3]
    others = [each for each in variables if each not in main]
    yield f"<p>Model {escape(summary['model'])}; {escape(headline(summary))}.</p>"
    yield _tiles(summary, main)
    yield "<section><h2>Estimates</h2>"
    if not summary["scores"]:
        yield (
            "<p>The data has no reference, so nothing here shows how right the estimates are. Add a column "
            "<code>true_NAME</code>, <code>--reference NAME=COLUMN</code> or <code>--samples</code>.</p>"
        )
    for variable in main:
        yield _estimate(variable, summary, charts.estimate(variable.name, 3.4))
    if others:
        yield f"<details><summary>{len(others)} more estimates</summary>"
        for index, variable in enumerate(others):
            chart = charts.estimate(variable.name, 2.4) if index < room else ""
            yield _estimate(variable, summary, chart)
        yield "</details>"
    yield "</section>"
    if outcome.sample_errors:
        yield (
            "<section><h2>Against the laboratory</h2><p>The estimate minus each sample, scored before that "
            "sample was used. The band includes the sample's own noise.</p>"
        )
        yield html_table(*validation_table(summary))
        for name in list(outcome.sample_errors)[:_MOST_CHARTS]:
            yield f"<h3>{escape(name)}</h3>{charts.sample_errors(name)}"
        yield "</section>"
    yield from _quality(summary, charts)
    yield from _innovations(summary, charts)
    yield from _samples(summary)
    facts = [*summary["notes"], *(f"{name} was set to {value}" for name, value in summary["set"].items())]
    yield f"<section><h2>Data</h2><ul>{''.join(f'<li>{escape(fact)}</li>' for fact in facts)}</ul></section>"


def _tiles(summary: Summary, main: list[Variable]) -> str:
    first = summary["estimators"][0]
    tiles = []
    scored = [score for each in main for score in summary["scores"] if score["variable"] == each.name]
    for score in scored:
        label = score["estimator"]
        unit = "" if score["unit"] == "1" else score["unit"]
        if score["variable"] == scored[0]["variable"] and label in (
            first["estimator"],
            MODEL_ALONE,
            LAST_VALUE,
        ):
            tiles.append((f"{cell_text(score['rmse'])} {unit}", f"RMSE of {score['variable']}, {label}"))
    if scored and scored[0]["coverage"] is not None:
        tiles.append((str(percent(scored[0]["coverage"])), "of the reference inside the 95 % band"))
    tiles.append((str(percent(first["quality"]["good"] / summary["steps"])), "of the steps good"))
    cells = "".join(f"<div><b>{escape(figure)}</b>{escape(label)}</div>" for figure, label in tiles)
    return f'<div class="tiles">{cells}</div>'


def _estimate(variable: Variable, summary: Summary, chart: str) -> str:
    scores = [score for score in summary["scores"] if score["variable"] == variable.name]
    header, rows = score_table(scores)
    least = min((score["rmse"] for score in scores if score["rmse"] is not None), default=-1)
    best = [index for index, score in enumerate(scores) if score["rmse"] == least]
    about = [variable.description, *(f"against {score['reference']}" for score in scores[:1])]
    title = f"<h3>{escape(variable.name)} <span>{escape(', '.join(filter(None, about)))}</span></h3>"
    return title + chart + html_table(header[2:], [row[2:] for row in rows], best) if chart or rows else ""


def _quality(summary: Summary, charts: Charts) -> Iterator[str]:
    key = "".join(
        f'<i class="swatch" style="background:{c}"></i>{name}' for name, c in QUALITY_COLOURS.items()
    )
    yield f"<section><h2>Quality over time</h2><p>Each interval has the colour of its worst step:{key}</p>"
    yield charts.quality()
    rows: Rows = [
        [
            each["estimator"],
            *(percent(count / summary["steps"]) for count in each["quality"].values()),
            "\n".join(f"{reason} ({count:,})" for reason, count in each["reasons"].items()),
        ]
        for each in summary["estimators"]
    ]
    yield html_table(["estimator", *QUALITY_COLOURS, "reasons and alerts (steps)"], rows) + "</section>"


def _innovations(summary: Summary, charts: Charts) -> Iterator[str]:
    names = list(summary["estimators"][0]["innovations"])
    if not names:
        return
    yield (
        "<section><h2>Innovations</h2><p>Each reading minus its prediction, in expected standard deviations. "
        "With a right model and right noise levels they have mean 0 and sd 1, and one does not predict the "
        "next. This check needs no reference.</p>"
    )
    rows: Rows = [
        [
            *(name, each["estimator"]),
            *(_rounded(found[key]) for key in ("mean", "sd", "autocorrelation")),
            *(percent(found["coverage"]), _verdict(found)),
        ]
        for name in names
        for each in summary["estimators"]
        for found in [each["innovations"][name]]
    ]
    yield html_table(
        ["measurement", "estimator", "mean", "sd", "autocorrelation", "within ±1.96", "reading"], rows
    )
    for name in names[:_MOST_CHARTS]:
        yield f"<h3>{escape(name)}</h3>{charts.innovations(name)}"
    yield "</section>"


def _rounded(number: float | None) -> str | None:
    return None if number is None else f"{number:z.2f}"


def _verdict(found: Summary) -> str:
    if found["points"] < 20:
        return "too few readings to tell"
    chance = 3 / found["points"] ** 0.5
    findings = {
        "offset": abs(found["mean"]) > max(0.3, chance * found["sd"]),
        "larger than expected": found["sd"] > 1.4 + chance,
        "smaller than expected": found["sd"] < 0.6 - chance / 2,
        "correlated": abs(found["autocorrelation"]) > max(0.3, chance),
    }
    return ", ".join(text for text, applies in findings.items() if applies) or "as expected"


def _samples(summary: Summary) -> Iterator[str]:
    if samples := summary["samples"]:
        shown = sorted(samples, key=lambda sample: sample["status"] == "applied")[:_MOST_SAMPLES]
        keys = ["taken_at", "variable", "value", "unit", "status", "reason"]
        applied = sum(sample["status"] == "applied" for sample in samples)
        yield f"<section><h2>Laboratory samples</h2><p>{applied} of {len(samples)} were applied.</p>"
        yield html_table(
            [key.replace("_", " ") for key in keys], [[each.get(key) for key in keys] for each in shown]
        )
        yield "</section>"
