"""Readers: case files, named cases and contingency lists."""
