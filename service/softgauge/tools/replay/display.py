"""The report's numbers in the units that people read. Output files and `--json` keep the model's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from softgauge.tools.replay.summary import Summary
from softgauge_estimators.units import Conversion, conversion
from softgauge_estimators.variables import Variable

_DIFFERENCES = ("rmse", "bias", "largest", "last_value_rmse", "last_value_bias")


class Display(NamedTuple):
    """The unit in which one variable is shown."""

    unit: str
    from_model: Conversion

    @classmethod
    def of(cls, variable: Variable, display_units: Mapping[str, str]) -> "Display":
        unit = display_units.get(variable.name, variable.unit)
        return cls(unit, conversion(variable.unit, unit))

    @property
    def label(self) -> str:
        return "" if self.unit == "1" else self.unit

    def value(self, numbers: Any) -> Any:
        return numbers * self.from_model.scale + self.from_model.offset

    def difference(self, numbers: Any) -> Any:
        """An error of 1 K is one of 1 degC: the offset does not apply."""
        return numbers * self.from_model.scale


def displayed(summary: Summary, displays: Mapping[str, Display]) -> Summary:
    """A copy of the summary, with its scores, records and samples converted."""

    def converted(row: Summary) -> Summary:
        if not (display := displays.get(row["variable"])):
            return row
        errors = {key: display.difference(row[key]) for key in _DIFFERENCES if row.get(key) is not None}
        value = {"value": display.value(row["value"])} if "value" in row else {}
        return row | errors | value | {"unit": display.unit}

    def with_converted(table: Summary, *keys: str) -> Summary:
        return table | {key: list(map(converted, table[key])) for key in keys}

    estimators = [with_converted(each, "validation") for each in summary["estimators"]]
    return with_converted(summary, "scores", "samples") | {"estimators": estimators}
