"""The balances of a binary tray column with weirs, a reboiler under level control and a total condenser."""

from dataclasses import replace
from typing import Any, NamedTuple

from softgauge_estimators.model.expressions import Expr, maximum, where
from softgauge_estimators.model.language import Model
from softgauge_estimators.plants.column.options import ColumnOptions

REFLUX_RATIO = 0.22
VAPOR_FLOW = 0.82
FEED_FLOW = 1.69323
FEED_COMPOSITION = 0.40


class _Weir(NamedTuple):
    """The liquid that leaves a tray, as a power of its holdup above the weir."""

    coefficient: Expr
    exponent: Expr
    retained: Expr

    @classmethod
    def declare(
        cls, model: Model, prefix: str, coefficient: float, exponent: float, retained: float
    ) -> "_Weir":
        return cls(
            model.parameter(f"{prefix}_weir_coefficient", "mol/min", coefficient, bounds=(1e-9, None)),
            model.parameter(f"{prefix}_weir_exponent", "1", exponent, bounds=(1, 3)),
            model.parameter(f"{prefix}_weir_holdup", "mol", retained, bounds=(1e-6, None)),
        )

    def overflow(self, holdup: Expr) -> Any:
        head = holdup - self.retained
        return where(head > 0, self.coefficient * head**self.exponent, 0)

    def holdup_for(self, flow: Expr) -> Any:
        return self.retained + where(flow > 0, (flow / self.coefficient) ** (1 / self.exponent), 0)


def build_process(**given: Any) -> Model:
    """The simulated column, whose distillate can be diluted where no thermometer shows it."""
    model = build(**given)
    leak = model.parameter(
        "distillate_dilution", "1", 0, bounds=(0, 1), description="Leak after the condenser"
    )
    distillate = model.outputs["x_distillate"]
    model.outputs[distillate.name] = replace(distillate, symbol=distillate.symbol * (1 - leak))
    return model


def build(**given: Any) -> Model:
    """The keywords are those of `ColumnOptions`."""
    options = ColumnOptions.parse(given, "options")
    equilibrium = options.mixture.at(options.pressure)
    stages = options.stages
    feed_stage = stages.index("feed_stage")
    model = Model(
        "column", period="5 s", time_unit="min", warm_up="5 min", starts_at_rest=True, headline="x_distillate"
    )

    ratio = model.input(
        "reflux_ratio", "1", nominal=REFLUX_RATIO, accuracy=0.005, bounds=(-0.05, None), span=(0, 5),
        description="Reflux over distillate",
    )  # fmt: skip
    meter: dict[str, Any] = {"bounds": (-0.1, None), "span": (0, 4)}
    vapor = model.input(
        "vapor_flow",
        "mol/min",
        nominal=VAPOR_FLOW,
        accuracy=0.01 * VAPOR_FLOW,
        **meter,
        description="Boil-up",
    )
    feed = model.input(
        "feed_flow",
        "mol/min",
        nominal=FEED_FLOW,
        accuracy=0.005 * FEED_FLOW,
        **meter,
        description="Feed flow",
    )
    told = model.input(
        "feed_composition", "mol/mol", nominal=FEED_COMPOSITION, optional=True, bounds=(0, 1), span=(0, 1),
        description="Light component in the feed",
    )  # fmt: skip
    z = model.correct(told, sd=0.1, drift=0.015)
    # Without it, a reflux that is not what the log says would be blamed on the feed.
    # With more drift it would also explain away a drifting thermometer on the top tray.
    ratio = maximum(ratio, 0) * model.parameter(
        "reflux_factor",
        "1",
        1,
        sd=0.02,
        drift=0.002,
        bounds=(0.5, 2),
        relative=True,
        description="True reflux ratio over the logged one",
    )

    tray_weir = _Weir.declare(model, "tray", 3, 1.5, 0.2)
    feed_weir = _Weir.declare(model, "feed", 8.5, 1, 0.1)
    level = model.parameter("reboiler_setpoint", "mol", 60, bounds=(1e-3, None))
    level_gain = model.parameter("level_gain", "1/min", 1, bounds=(1e-9, None))
    usual_bottoms = model.parameter("bottoms_flow", "mol/min", 1.01554)
    least_vapor = model.parameter("least_vapor_flow", "mol/min", 0.05 * VAPOR_FLOW)

    fraction: dict[str, Any] = {"span": (0, 1), "bounds": (0, 1)}
    labels = [stage.replace("_", " ").capitalize() for stage in stages]
    x = [
        model.state(
            f"x_{stage}", "mol/mol", initial=told, initial_sd=0.02, **fraction,
            drift=1e-4 if stage == "reboiler" else 1e-3, description=f"{label}: composition",
        )
        for stage, label in zip(stages, labels, strict=True)
    ]  # fmt: skip
    y = [equilibrium.vapor(each) for each in x]

    reflux = vapor * ratio / (1 + ratio)
    feed = maximum(feed, 0)
    weirs = {index: feed_weir if index == feed_stage else tray_weir for index in range(1, len(stages))}
    starts = [maximum(level + (reflux + feed - vapor - usual_bottoms) / level_gain, 0.1 * level)]
    starts += [
        weir.holdup_for(reflux + feed if index <= feed_stage else reflux) for index, weir in weirs.items()
    ]
    holdups = [
        model.state(
            f"holdup_{stage}",
            "mol",
            initial=start,
            drift=0,
            bounds=(1e-6, None),
            description=f"{label}: liquid",
        )
        for stage, label, start in zip(stages, labels, starts, strict=True)
    ]

    # What leaves each stage as liquid and what that holds; the condenser comes last.
    bottoms = maximum(usual_bottoms + level_gain * (holdups[0] - level), 0)
    liquid = [bottoms, *(weir.overflow(holdups[index]) for index, weir in weirs.items()), reflux]
    falling = [*x, y[-1]]
    for index, holdup in enumerate(holdups):
        gained = liquid[index + 1] - liquid[index]
        enriched = liquid[index + 1] * (falling[index + 1] - x[index])
        if index == 0:
            gained, enriched = gained - vapor, enriched + vapor * (x[0] - y[0])
        else:
            enriched += vapor * (y[index - 1] - y[index])
        if index == feed_stage:
            gained, enriched = gained + feed, enriched + feed * (z - x[index])
        model.derivative(holdup, gained)
        model.derivative(x[index], enriched / holdup)

    coldest, hottest = equilibrium.temperature(1), equilibrium.temperature(0)
    for stage in options.instrumented:
        index = stages.index(stage)
        model.measure(
            equilibrium.temperature(x[index]),
            name=f"temperature_{stage}",
            unit="degC",
            noise=0.1,
            accuracy=0.1,
            span=(10 * (coldest // 10 - 1), 10 * (hottest // 10 + 2)),
            bounds=(coldest - 60, hottest + 60),
            description=f"{labels[index]}: temperature",
        )

    model.output(
        "x_distillate", "mol/mol", y[-1], **fraction, description="Light component in the distillate"
    )
    model.output("x_bottoms", "mol/mol", x[0], **fraction, description="Light component in the bottoms")
    model.running_if(vapor > least_vapor, "the column is not boiling")
    model.valid_if(holdups[0] > 0.2 * level, "the reboiler is running dry")
    model.valid_if((z > -0.02) & (z < 1.02), "no feed composition explains these temperatures")
    model.tune("geometric", time_constant="30 s")
    model.show_profile("Composition of the liquid", dict(zip(labels, x, strict=True)))
    drawn = ColumnOptions()
    if stages == drawn.stages and set(options.instrumented) == set(drawn.instrumented):
        model.show_diagram("../diagrams/column.svg")
    return model
