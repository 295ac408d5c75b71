"""Evaluate outages at a dispatch, and rank and filter them."""
