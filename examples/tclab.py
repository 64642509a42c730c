"""The TCLab board: two transistor heaters that warm each other, each with a thermistor glued to it."""

from softgauge import Model

model = Model("tclab", period="1 s", headline="T2")

power1 = model.input("Q1", "%", bounds=(0, 100), description="Heater 1")
power2 = model.input("Q2", "%", bounds=(0, 100), optional=True, description="Heater 2")

k = model.parameter("k", "K/(s %)", 0.005337, sd=0.05, relative=True, description="Heating per percent")
c = model.parameter("c", "1/s", 0.002345, sd=0.1, relative=True, description="Exchange between the heaters")
tau = model.parameter("tau", "s", 18.27, sd=0.2, relative=True, description="Lag of a thermistor")
# The loss depends on how the air moves that day, so the sensor learns it as it goes.
a = model.parameter("a", "1/s", 0.005256, sd=0.1, drift=1e-3, relative=True, description="Loss to the room")

# The board starts at rest, so everything is as warm as the first reading of T1.
t1 = model.state("T1", "degC", initial=22.0, initial_sd=0.3, drift=0.0, description="Thermistor 1")
t2 = model.state("T2", "degC", initial=t1, initial_sd=0.3, drift=0.0, description="Thermistor 2")
h1 = model.state("H1", "degC", initial=t1, initial_sd=0.3, drift=0.01, description="Heater 1")
h2 = model.state("H2", "degC", initial=t1, initial_sd=0.3, drift=0.01, description="Heater 2")
room = model.state("ambient", "degC", initial=t1, initial_sd=0.1, drift=0.0, description="The room")

model.derivative(h1, k * power1 - a * (h1 - room) - c * (h1 - h2))
model.derivative(h2, k * power2 - a * (h2 - room) - c * (h2 - h1))
model.derivative(t1, (h1 - t1) / tau)
model.derivative(t2, (h2 - t2) / tau)
model.derivative(room, 0.0)

model.measure(t1, noise=0.2)
