"""What every run has: a clock, progress, workers, settings and a record of its provenance."""
