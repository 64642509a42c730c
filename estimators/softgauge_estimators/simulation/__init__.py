"""A plant and its scenarios, and the simulator that turns them into logged and true values."""

from softgauge_estimators.simulation.plant import Plant
from softgauge_estimators.simulation.rows import Block, Row
from softgauge_estimators.simulation.scenario import Loop, Scenario, Upset, schedule
from softgauge_estimators.simulation.simulator import Simulator

__all__ = ["Block", "Loop", "Plant", "Row", "Scenario", "Simulator", "Upset", "schedule"]
