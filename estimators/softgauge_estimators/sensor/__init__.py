"""One running model with its estimator.

    row --> validate --> estimate --> diagnose --> correct --> judge --> result

The files in stages/ write these as formulas on one state, which run as machine code. What is rare (a start, a
gap, a spike, a fault to explain, a laboratory sample) raises an event, and Python deals with it.
"""
