"""Baker's yeast in a fed-batch, seen through the carbon dioxide in its off-gas.

The yeast can respire only so much (Sonnleitner and Käppeli, 1986). Glucose beyond that capacity is fermented
to ethanol, and capacity that glucose leaves free is spent on ethanol. Carbon that ends up in neither cells
nor ethanol leaves as carbon dioxide. The rates and yields come from a fit to run F5 of the data that
yeast.toml credits.
"""

from softgauge import Model, maximum, minimum

GLUCOSE, ETHANOL, BIOMASS = 30.03, 23.03, 24.6  # grams that hold a mole of carbon
MOLAR_VOLUME = 24.5  # L/mol
CO2_IN_AIR = 0.04  # vol-%

model = Model("yeast", period="2 min", time_unit="h", batch=True, headline="cX")

pump = model.input("feed_pump", "%", nominal=2.5, bounds=(0, 100), description="Feed pump")
air = model.input("air_flow", "L/h", nominal=30, optional=True, bounds=(0, None), description="Aeration")

# The charge. As parameters, these can be given anew for each batch.
x0 = model.parameter("X0", "g/L", 1.344, bounds=(0, None), description="Biomass at the start")
s0 = model.parameter("S0", "g/L", 3.0, bounds=(0, None), description="Glucose at the start")
v0 = model.parameter("V0", "L", 0.5, bounds=(0, None), description="Volume at the start")
feed_glucose = model.parameter("feed_glucose", "g/L", 200, description="Glucose in the feed")
pump_rate = model.parameter("pump_rate", "L/h/%", 0.0069 / 2.5, description="Feed per percent of the pump")


def uncertain(name, unit, value, sd, description, most=None):
    return model.parameter(name, unit, value, sd=sd, relative=True, bounds=(0, most), description=description)


uptake_max = uncertain("qs_max", "1/h", 1.626, 0.1, "Fastest glucose uptake")
capacity = uncertain("qs_crit", "1/h", 0.480, 0.1, "Most glucose that can be respired")
ethanol_max = uncertain("qe_max", "1/h", 0.221, 0.1, "Fastest ethanol uptake")
yield_respired = uncertain("yield_glucose", "1", 0.531, 0.05, "Biomass from respired glucose")
yield_ethanol = uncertain("yield_ethanol", "1", 0.690, 0.1, "Biomass from ethanol")
recovery = uncertain("co2_recovery", "1", 0.784, 0.05, "Share of the carbon dioxide that the analyser sees")
ethanol_made = model.parameter(
    "ethanol_made", "1", 0.51, bounds=(0, 0.511), description="Ethanol from glucose"
)
yield_fermented = model.parameter("yield_fermented", "1", 0.05, description="Biomass from fermented glucose")
saturation = model.parameter("saturation", "g/L", 0.1, description="Where an uptake is at half speed")
gas_lag = model.parameter("gas_lag", "h", 0.2, bounds=(0, None), description="Lag of head space and analyser")

# Only the gas may stray from its balance: carbon dioxide that nothing explains must not create biomass.
positive = {"bounds": (0, None)}
biomass = model.state("cX", "g/L", initial=x0, initial_sd=0.5, drift=0, description="Dry biomass", **positive)
glucose = model.state("cS", "g/L", initial=s0, initial_sd=2, drift=0, description="Glucose", **positive)
ethanol = model.state("cE", "g/L", initial=0, initial_sd=0.1, drift=0, description="Ethanol", **positive)
volume = model.state("volume", "L", initial=v0, initial_sd=0, drift=0, description="Broth volume")
co2 = model.state("co2", "%", initial=CO2_IN_AIR, initial_sd=0.1, drift=0.3, description="CO2 in the off-gas")

# Grams per gram of biomass and hour.
uptake = uptake_max * glucose / (glucose + saturation)
respired = minimum(uptake, capacity)
fermented = uptake - respired
burnt = ethanol_max * (1 - respired / capacity) * ethanol / (ethanol + saturation)
ethanol_gain = ethanol_made * fermented - burnt
growth = yield_respired * respired + yield_fermented * fermented + yield_ethanol * burnt
model.output("growth_rate", "1/h", growth, description="Specific growth rate")

feed = pump_rate * pump
dilution = feed / volume
released = (uptake / GLUCOSE - ethanol_gain / ETHANOL - growth / BIOMASS) * biomass * volume  # mol/h

model.derivative(biomass, (growth - dilution) * biomass)
model.derivative(glucose, dilution * (feed_glucose - glucose) - uptake * biomass)
model.derivative(ethanol, ethanol_gain * biomass - dilution * ethanol)
model.derivative(volume, feed)
model.derivative(
    co2, (CO2_IN_AIR + 100 * recovery * released * MOLAR_VOLUME / maximum(air, 1) - co2) / gas_lag
)

model.measure(co2, noise=0.2, bounds=(0, 25))
model.valid_if(
    (volume < 1.1 * v0) | (glucose < 1),
    "glucose is left over this late in the feed; carbon dioxide cannot tell that from a loss of biomass",
)
model.valid_if(air > 1, "there is no air flow to carry the carbon dioxide to the analyser")
