"""Two tanks above each other: a pump fills the upper one, which drains into the lower. Both can overflow.

Levels are in the volts of the level transmitter, which reads 10 V at the rim.
"""

from softgauge import Model, exp, log, maximum, sqrt

RIM = 10.0
WEIR_WIDTH = 0.1
WEIR_RATE = 1.0

model = Model("tanks", period="4 s", headline="lower")

pump = model.input("pump", "V", nominal=3, bounds=(0, 10))


def guess(name, unit, value, description):
    return model.parameter(name, unit, value, sd=0.5, relative=True, description=description)


filling = guess("filling", "1/s", 0.05, "Rise of the upper level per volt at the pump")
upper_outlet = guess("upper_outlet", "V^0.5/s", 0.05, "Outflow of the upper tank")
lower_outlet = guess("lower_outlet", "V^0.5/s", 0.05, "Outflow of the lower tank")
areas = guess("areas", "1", 1, "The upper tank's cross-section over the lower one's")
dead_band = model.parameter("dead_band", "V", 0, sd=1, description="The pump delivers above this")
falloff = model.parameter("falloff", "1/V", 0, sd=0.1, description="Of the lower outlet with the level")
caught = model.parameter("caught", "1", 0.5, sd=0.3, bounds=(0, 1), description="Share of the overflow")

upper = model.state("upper", "V", initial=5, initial_sd=2, bounds=(0, None), description="Upper level")
lower = model.state("lower", "V", initial=5, initial_sd=2, bounds=(0, None), description="Lower level")


def overflow(level):
    """A weir with a rounded edge."""
    return WEIR_RATE * WEIR_WIDTH * log(1 + exp((level - RIM) / WEIR_WIDTH))


# Torricelli's law. The lower outlet's discharge coefficient may change with the level.
drained = upper_outlet * sqrt(upper)
discharged = lower_outlet * exp(falloff * (RIM / 2 - lower)) * sqrt(lower)
model.derivative(upper, filling * maximum(pump - dead_band, 0) - drained - overflow(upper))
model.derivative(lower, areas * (drained + caught * overflow(upper)) - discharged - overflow(lower))
