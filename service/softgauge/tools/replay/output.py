"""The columns of a replay's output file."""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from softgauge_estimators.sensor.blocks import ResultBlock
from softgauge_estimators.sensor.readout import QUALITIES
from softgauge_estimators.variables import Variable

_QUALITY_TEXTS = pl.Series("quality", [each.value for each in QUALITIES])


def output_table(
    time_column: pl.Series,
    block: ResultBlock,
    variables: Sequence[Variable],
    judged: Collection[str],
    *,
    reasons: bool,
) -> pl.DataFrame:
    """The advice that is `judged` gets a column for its own quality, which can be worse than the sensor's."""
    columns = [time_column, _QUALITY_TEXTS.gather(block.qualities)]
    values, sds = np.ascontiguousarray(block.values.T), np.ascontiguousarray(block.sds.T)
    first_advice = len(variables) - block.advice_qualities.shape[1]
    for index, name in enumerate(each.name for each in variables):
        columns.append(pl.Series(name, values[index], nan_to_null=True))
        columns.append(pl.Series(f"{name}_sd", sds[index], nan_to_null=True))
        if name in judged:
            codes = block.advice_qualities[:, index - first_advice]
            columns.append(_QUALITY_TEXTS.gather(codes).alias(f"{name}_quality"))
    for kind in ("reasons", "alerts") if reasons else ():
        texts = ["; ".join(getattr(each, kind)) or None for each in block.remarks]
        columns.append(pl.Series(kind, texts, pl.String).gather(block.remark_ids))
    return pl.DataFrame(columns)
