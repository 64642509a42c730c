"""A sensor's record against the laboratory, as the REST API gives it."""

from softgauge.host.timestamps import timestamp
from softgauge.runtime.runner import Runner
from softgauge.servers.http import documents
from softgauge_estimators.sensor.laboratory.record import Record, Score, records


async def read_scores(runner: Runner) -> list[Score]:
    """To be run on the service's loop."""
    async with runner.lock:
        return runner.sensor.scores


def validation_document(runner: Runner, scores: list[Score]) -> documents.Validation:
    units = runner.recorder.layout.estimates
    offset = runner.clock.offset
    variables = {name: _record(each, units[name], offset) for name, each in records(scores).items()}
    return {"name": runner.name, "variables": variables}


def _record(record: Record, unit: str, clock_offset: float) -> documents.LabRecord:
    return {
        "unit": unit,
        "count": record.count,
        "held": record.held,
        "bias": record.bias,
        "rmse": record.rmse,
        "in_band": record.in_band,
        "last_value_bias": record.last_value_bias,
        "last_value_rmse": record.last_value_rmse,
        "last_value_in_band": record.last_value_in_band,
        "signals": list(record.signals),
        "samples": [_scored_sample(each, clock_offset) for each in record.scores],
    }


def _scored_sample(score: Score, clock_offset: float) -> documents.ScoredSample:
    return {
        "id": score.id,
        "taken_at": timestamp(score.taken_at + clock_offset),
        "value": score.value,
        "sample_sd": score.sample_sd,
        "estimate": score.estimate,
        "sd": score.sd,
        "error": score.error,
        "limit": score.limit,
        "held": score.is_held,
    }
