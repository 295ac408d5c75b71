"""Security-constrained optimal power flow. ``recipe`` lists its steps."""
