"""The files of the ARPA-E Grid Optimization Competition, Challenge 1."""
