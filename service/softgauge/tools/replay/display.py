"""The report's numbers in the units that people read. Output files and `--json` keep the model's."""

from collections.abc import Mapping

from softgauge.config.display import DisplayUnit
from softgauge.tools.replay.summary import Summary

_DIFFERENCES = ("rmse", "bias", "largest", "last_value_rmse", "last_value_bias")


def displayed(summary: Summary, displays: Mapping[str, DisplayUnit]) -> Summary:
    """A copy of the summary, with its scores, records and samples converted."""

    def converted(row: Summary) -> Summary:
        if not (display := displays.get(row["variable"])):
            return row
        errors = {key: display.convert.scale * row[key] for key in _DIFFERENCES if row.get(key) is not None}
        value = {"value": display.convert(row["value"])} if "value" in row else {}
        return row | errors | value | {"unit": display.unit}

    def with_converted(table: Summary, *keys: str) -> Summary:
        return table | {key: list(map(converted, table[key])) for key in keys}

    estimators = [with_converted(each, "validation") for each in summary["estimators"]]
    return with_converted(summary, "scores", "samples") | {"estimators": estimators}
