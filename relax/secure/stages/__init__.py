"""The stages of the default search. Most of them wrap another."""
