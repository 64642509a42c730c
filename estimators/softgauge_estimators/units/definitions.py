"""What each word of a unit means.

The usual words are listed here, because loading Pint takes half a second. Pint supplies all the others.
The factors are those of Pint's own definitions, so that a conversion is the same with and without it.
"""

import re
from functools import cache
from typing import Any, NamedTuple

from softgauge_estimators.errors import InputError


class Definition(NamedTuple):
    """A word is `factor` times `unit`. Without a `unit` it is a dimension of its own."""

    factor: float = 1.0
    unit: str | None = None
    zero: float = 0.0
    """Where its scale starts, in `unit`: 273.15 for degC."""
    basis: str = ""
    """What it counts, where the dimension does not tell: wt% and mol% do not convert into each other."""


_ATMOSPHERE_PA = 101325.0
_MOLES_PER_NORMAL_M3 = _ATMOSPHERE_PA / (8.314462618 * 273.15)
_PASCALS_PER_PSI = 6894.757293168363
_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "d": 1e-1, "k": 1e3, "M": 1e6, "G": 1e9}
_TAKING_PREFIXES = {
    **dict.fromkeys(("m", "s", "g", "mol", "A"), Definition()),
    "L": Definition(1, "dm^3"),
    "l": Definition(1, "L"),
    "N": Definition(1, "kg m/s^2"),
    "Pa": Definition(1, "N/m^2"),
    "bar": Definition(1e5, "Pa"),
    "J": Definition(1, "N m"),
    "cal": Definition(4.184, "J"),
    "W": Definition(1, "J/s"),
    "Wh": Definition(1, "W h"),
    "V": Definition(1, "J/(A s)"),
    "Hz": Definition(1, "1/s"),
    **{
        f"g{basis}": Definition(1, "g", basis=basis)
        for basis in ("N", "P", "C", "O2", "COD", "BOD", "TSS", "VSS")
    },
}
DEFINITIONS = {
    **{
        prefix + word: Definition(factor, word, basis=definition.basis)
        for word, definition in _TAKING_PREFIXES.items()
        for prefix, factor in _PREFIXES.items()
    },
    **_TAKING_PREFIXES,
    **dict.fromkeys(("K", "dollar", "NTU", "degBrix"), Definition()),
    "min": Definition(60, "s"),
    "h": Definition(60, "min"),
    "d": Definition(24, "h"),
    "t": Definition(1e3, "kg"),
    "hPa": Definition(1e2, "Pa"),
    "atm": Definition(_ATMOSPHERE_PA, "Pa"),
    "%": Definition(0.01, "1"),
    "ppm": Definition(1e-6, "1"),
    "ppb": Definition(1e-9, "1"),
    "degC": Definition(1, "K", zero=273.15),
    "degF": Definition(5 / 9, "K", zero=233.15 + 200 / 9),
    "degRe": Definition(5 / 4, "K", zero=273.15),
    "delta_degC": Definition(1, "K"),
    "delta_degF": Definition(5 / 9, "K"),
    "wt%": Definition(0.01, "1", basis="mass"),
    "mol%": Definition(0.01, "1", basis="moles"),
    "vol%": Definition(0.01, "1", basis="volume"),
    "pH": Definition(1, "1", basis="acidity"),  # Pint would read picohenry
    "Nm3": Definition(_MOLES_PER_NORMAL_M3, "mol"),
    "NL": Definition(1e-3, "Nm3"),
    "bara": Definition(1, "bar"),
    "psia": Definition(1, "psi"),
    "barg": Definition(1e5, "Pa", zero=_ATMOSPHERE_PA),
    "mbarg": Definition(1e2, "Pa", zero=_ATMOSPHERE_PA),
    "kPag": Definition(1e3, "Pa", zero=_ATMOSPHERE_PA),
    "MPag": Definition(1e6, "Pa", zero=_ATMOSPHERE_PA),
    "psig": Definition(_PASCALS_PER_PSI, "Pa", zero=_ATMOSPHERE_PA),
}
"""It grows by the words that Pint was asked for, and by those of `define_unit`."""
SPELLINGS = {
    "°C": "degC",
    "°F": "degF",
    "°Ré": "degRe",
    "°Re": "degRe",
    "Δ°C": "delta_degC",
    "Δ°F": "delta_degF",
    "°Bx": "degBrix",
    "°Brix": "degBrix",
    "Brix": "degBrix",
}
GAUGE_PRESSURES = ("barg", "mbarg", "psig", "kPag", "MPag")
ABSOLUTE_PRESSURES = ("bara", "psia")
_MARKED_PRESSURE = re.compile(r"(m?bar|psi|[km]pa)[ (_-]*(g|gauge|a|abs)\)?")


def pressure_spelling(unit: str) -> str:
    """The usual word for "bar(g)", "PSIG" or "bar abs". Any other unit stays as it is."""
    match = _MARKED_PRESSURE.fullmatch(unit.strip().casefold())
    word = match and match[1] + match[2][0]
    return next((each for each in (*GAUGE_PRESSURES, *ABSOLUTE_PRESSURES) if each.casefold() == word), unit)


def words_from_pint(text: str) -> list[tuple[str, float]]:
    """A unit that only Pint can read, as words with their powers. New words are added to `DEFINITIONS`."""
    registry = _registry()
    try:
        return [
            (_word(name), power)
            for name, power in registry.Quantity(1, registry.parse_units(text)).unit_items()
        ]
    except Exception as error:  # pint raises anything from TokenError to AssertionError
        raise InputError(f"unknown unit {text!r}") from error


def _word(name: str) -> str:
    registry = _registry()
    symbol: str = registry.get_symbol(name)
    symbol = SPELLINGS.get(symbol, symbol)
    if symbol in _BUILT_IN and symbol != "pH":
        return symbol
    if name not in DEFINITIONS:
        one = registry.Quantity(1.0, name).to_root_units()
        is_logarithmic = registry.Quantity(0.0, name).to_root_units().magnitude != 0
        if is_logarithmic or (one.dimensionality and one.units == registry.Unit(name)):
            DEFINITIONS[name] = Definition()
        else:
            roots = [
                f"{_word(root)}^{power}"
                for root, power in one.unit_items()
                if registry.Unit(root).dimensionality
            ]
            DEFINITIONS[name] = Definition(float(one.magnitude), " ".join(roots) or "1")
    return name


_BUILT_IN = frozenset(DEFINITIONS)


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("dollar = [currency]")
    return registry
