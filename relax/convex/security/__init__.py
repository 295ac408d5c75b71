"""Relaxed states after outages: the AGC hull, voltage control, droop and soft limits."""
