"""One adapter for each conic solver. Each takes the standard form, and returns two vectors."""
