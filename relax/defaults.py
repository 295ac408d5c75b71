"""Defaults that the command line needs before any solver is imported."""

#: The price of a violation after an outage, in $/h per MVA.
PENALTY = 5000.0
