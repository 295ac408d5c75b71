"""From a relaxed schedule to a binary one, and on to an exact dispatch."""
