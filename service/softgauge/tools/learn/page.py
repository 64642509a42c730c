"""The report of `learn` as one HTML page, with charts."""

from collections.abc import Iterable, Iterator
from html import escape

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from softgauge.tools.html import html_page, html_table, inline_svg
from softgauge.tools.learn.report import Summary, headline, sections
from softgauge.tools.learn.study import Study
from softgauge.tools.replay.charts import COLOURS
from softgauge_drivers.historian.time_form import SECONDS, duration
from softgauge_estimators.learning.assessment import LAST_VALUE, LEARNED, Assessment
from softgauge_estimators.learning.influence import step_response
from softgauge_estimators.learning.levels import BAND_SDS

_MOST_POINTS = 1_500
_PANELS_IN_A_ROW = 4
_WIDTH_INCHES = 10.5


def page(study: Study, found: Summary) -> str:
    with rc_context({"font.size": 9, "svg.fonttype": "none", "text.parse_math": False}):
        return html_page(found["target"], _parts(study, found))


def _parts(study: Study, found: Summary) -> Iterator[str]:
    yield f"<h1>Learned sensor: {escape(found['target'])}</h1><p>{escape(headline(found))}.</p>"
    if found["warnings"]:
        yield f"<section><h2>Warnings</h2>{_list(found['warnings'])}</section>"
    charts = [*([_kept_out(study, study.assessment)] if study.assessment else []), _responses(study)]
    for section in sections(found):
        yield f"<section><h2>{section.title}</h2>"
        yield from (f"<p>{escape(line)}</p>" for line in section.lines)
        yield html_table(section.header, section.rows) + (charts.pop(0) if charts else "") + "</section>"
    yield f"<section><h2>Data</h2>{_list(found['notes'])}</section>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in items)}</ul>"


def _time_unit(length: float) -> str:
    return duration(length).split()[1]


def _kept_out(study: Study, assessment: Assessment) -> str:
    shown = slice(None, None, len(assessment.steps) // _MOST_POINTS + 1)
    times = study.reading.times[assessment.steps[shown]]
    unit = _time_unit(times[-1] - times[0])
    elapsed = (times - times[0]) / SECONDS[unit]
    references = assessment.references[shown]
    estimates = assessment.estimates[LEARNED][shown]
    band = BAND_SDS * assessment.sds[LEARNED][shown]
    figure = Figure(figsize=(_WIDTH_INCHES, 3.4), layout="constrained")
    trend, parity = figure.subplots(1, 2, width_ratios=[3, 1], sharey=True)
    last = assessment.estimates[LAST_VALUE][shown]
    size = 5 if len(references) < 200 else 2
    trend.fill_between(
        elapsed, estimates - band, estimates + band, color=COLOURS[0], alpha=0.16, lw=0, label="95 % band"
    )
    trend.plot(elapsed, last, color="#9aa5b1", lw=0.8, drawstyle="steps-post", label=LAST_VALUE)
    trend.plot(elapsed, estimates, color=COLOURS[0], lw=1.2, label=LEARNED)
    trend.plot(elapsed, references, ".", color="#111", markersize=size, label="reference")
    trend.set(xlabel=f"{unit} since {study.reading.form.text(times[0])}", ylabel=study.learned.target)
    trend.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    ends = [references.min(), references.max()]
    parity.plot(ends, ends, color="#9aa5b1", lw=0.8)
    parity.plot(references, estimates, ".", color=COLOURS[0], markersize=size)
    parity.set(xlabel="reference", title="estimate against reference")
    return inline_svg(figure)


def _responses(study: Study) -> str:
    inputs = list(study.learned.inputs.values())
    rows = -(-len(inputs) // _PANELS_IN_A_ROW)
    figure = Figure(figsize=(_WIDTH_INCHES, 0.4 + 1.8 * rows), layout="constrained")
    figure.suptitle(f"Change of {study.learned.target} after a step of one sd in each tag")
    first = None
    for number, each in enumerate(inputs, 1):
        axes = figure.add_subplot(rows, _PANELS_IN_A_ROW, number, sharey=first)
        first = first or axes
        times, response = step_response(each)
        unit = _time_unit(times[-1])
        times = np.concatenate([[0, times[0]], times]) / SECONDS[unit]
        axes.axhline(0, color="#9aa5b1", lw=0.8)
        axes.plot(times, np.concatenate([[0, 0], response]) * each.sd, color=COLOURS[0])
        axes.set(title=each.tag[-30:], xlabel=unit)
    return inline_svg(figure)
