"""Machine code for CasADi formulas, compiled in the process. It gives the same numbers as the interpreter."""
