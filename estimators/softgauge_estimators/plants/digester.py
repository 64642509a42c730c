"""An anaerobic digester: the four biological states of the AM2 model (Bernard and others, 2001)."""

from typing import Any

from softgauge_estimators.model.expressions import maximum
from softgauge_estimators.model.language import Model
from softgauge_estimators.simulation import Plant, Scenario, Upset, schedule

DAY = 86400
NOMINAL = {"dilution_rate": 0.34, "s1_in": 5.8, "s2_in": 52.0}
WASHED_OUT = 0.01
"""In g/L: too little biomass to tell how fast it grows."""


def build() -> Model:
    # Only the product of a biomass and its growth rate shows. A filter that starts far from that product
    # takes its own first corrections for evidence about each, and ends up sure of a wrong biomass.
    model = Model(
        "digester", period="15 min", time_unit="d", warm_up="1 d", starts_at_rest=True, headline="x2"
    )
    dilution = model.input(
        "dilution_rate", "1/d", nominal=NOMINAL["dilution_rate"], accuracy=0.002, bounds=(-0.05, None),
        span=(0, 2), description="Feed flow over liquid volume",
    )  # fmt: skip
    s1_in = model.input(
        "s1_in", "g/L", nominal=NOMINAL["s1_in"], accuracy=0.1, bounds=(0, None), span=(0, 20),
        description="Organic substrate (COD) in the feed",
    )  # fmt: skip
    s2_in = model.input(
        "s2_in", "mmol/L", nominal=NOMINAL["s2_in"], accuracy=1, bounds=(0, None), span=(0, 200),
        description="Volatile fatty acids in the feed",
    )  # fmt: skip

    present: dict[str, Any] = {"bounds": (1e-6, None)}
    biomass: dict[str, Any] = present | {"drift": 1e-3, "span": (0, 1.5)}
    x1 = model.state(
        "x1", "g/L", initial=0.21966, initial_sd=0.15, **biomass, description="Acidogenic biomass"
    )
    x2 = model.state(
        "x2", "g/L", initial=0.46282, initial_sd=0.3, **biomass, description="Methanogenic biomass"
    )
    s1 = model.state(
        "s1", "g/L", initial=1.17184, initial_sd=1, drift=0.03, **present, span=(0, 20),
        description="Organic substrate (COD)",
    )  # fmt: skip
    s2 = model.state(
        "s2", "mmol/L", initial=2.7767, initial_sd=3, drift=1, **present, span=(0, 200),
        description="Volatile fatty acids",
    )  # fmt: skip

    # A wrong biomass shows in the acids only as far as the growth law is trusted to stay as it is.
    # So mu2_max drifts slowly; a sudden inhibition is followed as a jump.
    mu1_max = model.parameter(
        "mu1_max", "1/d", 1.2, sd=0.12, drift=0.03, relative=True,
        description="Greatest growth rate of acidogens",
    )  # fmt: skip
    mu2_max = model.parameter(
        "mu2_max", "1/d", 0.74, sd=0.2, drift=0.015, relative=True,
        description="Greatest growth rate of methanogens",
    )  # fmt: skip
    ks1 = model.parameter("ks1", "g/L", 7.1)
    ks2 = model.parameter("ks2", "mmol/L", 9.28)
    ki2 = model.parameter("ki2", "mmol/L", 256)
    alpha = model.parameter(
        "alpha", "1", 0.5, bounds=(0, 1), description="Share of the biomass that flows out"
    )
    k1 = model.parameter("k1", "g/g", 42.14)
    k2 = model.parameter("k2", "mmol/g", 116.5)
    k3 = model.parameter("k3", "mmol/g", 268)
    k6 = model.parameter("k6", "mmol/g", 453)

    mu1 = model.rate("mu1", "1/d", mu1_max * s1 / (ks1 + s1), description="Growth rate of acidogens")
    mu2 = model.rate(
        "mu2", "1/d", mu2_max * s2 / (ks2 + s2 + s2**2 / ki2), description="Growth rate of methanogens"
    )

    model.derivative(x1, (mu1 - alpha * dilution) * x1)
    model.derivative(x2, (mu2 - alpha * dilution) * x2)
    model.derivative(s1, dilution * (s1_in - s1) - k1 * mu1 * x1)
    model.derivative(s2, dilution * (s2_in - s2) + k2 * mu1 * x1 - k3 * mu2 * x2)

    methane = model.output(
        "methane_flow", "mmol/(L d)", k6 * mu2 * x2, bounds=(0, None), span=(0, 200),
        description="Methane per liquid volume",
    )  # fmt: skip
    model.measure(s1, noise=0.05, accuracy=0.03, bounds=(-0.5, None))
    model.measure(s2, noise=0.3, accuracy=0.15, bounds=(-3, None))
    model.measure(methane, noise=0.02 * maximum(methane, 5), accuracy=0.4, bounds=(-2, None))

    model.valid_if(x1 > WASHED_OUT, "the acidogens have washed out, so their growth rate means nothing")
    model.valid_if(x2 > WASHED_OUT, "the methanogens have washed out, so their growth rate means nothing")
    model.alert_if(s2 * s2 > ks2 * ki2, "fatty acids inhibit the methanogens: more acid now slows them down")
    model.tune("asymptotic", time_constant="0.2 d", damping=1)
    # An observer that corrects the biomasses faster than they wash out fills them with noise and lag.
    model.tune("cascade", time_constant="0.2 d", damping=1, observer={"time_constant": "6 d"})
    model.tune("sliding", time_constant="6 d")
    model.show_diagram("diagrams/digester.svg")
    return model


def _feed(day: float, *values: float) -> tuple[float, dict[str, float]]:
    return day * DAY, dict(zip(NOMINAL, values, strict=True))


_LOAD_STEPS = schedule(_feed(10, 0.6, 5.8, 52), _feed(25, 0.6, 9.5, 93.6), (40 * DAY, NOMINAL))

PLANT = Plant(
    description="Anaerobic digester: biomass and growth rates from substrates and methane",
    build=build,
    scenarios={
        "steady": Scenario("Nominal feed", 30 * DAY),
        "load_steps": Scenario("More feed, then richer feed, then back", 60 * DAY, _LOAD_STEPS),
        "load_steps_noisy": Scenario("The same with noise", 60 * DAY, _LOAD_STEPS, noisy=True),
        "inhibition": Scenario(
            "The methanogens slow to half, and the log does not show it",
            60 * DAY,
            hidden=schedule((20 * DAY, {"mu2_max": 0.37})),
        ),
        "overload": Scenario(
            "So much feed that the methanogens wash out", 60 * DAY, schedule(_feed(10, 1.2, 15, 150))
        ),
    },
    demo_scenario="load_steps_noisy",
    demo_speed=18000,
    upsets=(
        Upset("Feed faster", "dilution_rate", factor=1.5),
        Upset("Enrich the feed", "s1_in", factor=1.5),
        Upset("Inhibit the methanogens", "mu2_max", factor=0.7),
        Upset("Make the model wrong: less biomass flows out", "alpha", factor=0.7, is_model_error=True),
    ),
)
