"""The built-in plants. To add one, write a module with a `PLANT` and register it here."""

from typing import TYPE_CHECKING

from softgauge_estimators.naming import load_registered

if TYPE_CHECKING:
    from softgauge_estimators.simulation import Plant

PLANTS = {
    "cstr": "softgauge_estimators.plants.cstr:PLANT",
    "cooled_cstr": "softgauge_estimators.plants.cooled_cstr:PLANT",
    "column": "softgauge_estimators.plants.column:PLANT",
    "gasifier": "softgauge_estimators.plants.gasifier:PLANT",
    "htc": "softgauge_estimators.plants.htc:PLANT",
    "digester": "softgauge_estimators.plants.digester:PLANT",
}


def load_plant(name: str) -> "Plant":
    plant: Plant = load_registered("plant", name, PLANTS)
    return plant
