"""The measured output beside the models, for the test and for each run that was predicted."""

from pathlib import Path
from typing import Any

from softgauge.tools.figures import panels
from softgauge.tools.identify.study import IdentificationResult
from softgauge_estimators.identification.process import Array
from softgauge_estimators.identification.record import PlantTest


def draw(findings: IdentificationResult, path: Path) -> None:
    request = findings.request
    study = findings.study
    record = findings.study.record
    moved, answer = (
        f"{name} ({unit})" if unit else name
        for name, unit in zip((request.input, request.output), findings.units, strict=True)
    )
    with panels(path, [3.5, 1.5, 1.5] + [2.5] * len(findings.checks), share_time=False) as axes:
        output, residual, inputs, *others = axes
        predictions = [fit.predict(record) for fit in study.fits]
        _compare(output, record, predictions, answer)
        for prediction in predictions:
            residual.plot(record.time, record.output - prediction, linewidth=0.7)
        if held_back := study.held_back:
            unseen = record.time >= held_back.start
            label = "first order, fitted\nwithout the shaded part"
            output.plot(record.time[unseen], held_back.predictions[0][unseen], "--", color="C3", label=label)
            output.axvspan(held_back.start, record.time[-1], color="0.5", alpha=0.1)
        before = record.input[0] - record.moves[0]
        inputs.step([0.0, *record.grid], [before, *record.input], where="post", color="0.3")
        residual.set_ylabel("measured - model")
        inputs.set_ylabel(moved)
        for each, (other, check) in zip(others, findings.checks.items(), strict=True):
            _compare(each, check.record, check.predictions, answer)
            each.set_title(f"Predicted: {other.name}", loc="left", fontsize="medium")
        axes[-1].set_xlabel("time (s)")


def _compare(axes: Any, record: PlantTest, predictions: list[Array], label: str) -> None:
    axes.plot(record.time, record.output, color="0.6", linewidth=1, label="measured")
    for prediction, order in zip(predictions, ("first order", "second order"), strict=True):
        axes.plot(record.time, prediction, linewidth=1.2, label=order)
    axes.set_ylabel(label)
