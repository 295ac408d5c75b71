"""The Benders loop, its cuts, and the masters that it drives."""
