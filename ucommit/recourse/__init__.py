"""The second stage of the model with recourse: each scenario's dispatch, check and tables."""
