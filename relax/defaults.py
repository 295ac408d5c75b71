"""Figures of the security model that are needed before any solver is imported."""

#: The price of a violation after an outage, in $/h per MVA.
PENALTY = 5000.0
#: In the search, bus mismatch costs this many times a limit violation, so that a state obeys the
#: equations wherever it can instead of relieving an overload with power from nowhere.
MISMATCH_WEIGHT = 10.0
