"""The result of any problem, its tables, and its files."""
