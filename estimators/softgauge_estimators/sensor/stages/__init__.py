"""The ordinary step as formulas without branches, from one state and a row to the next state."""
