"""Newton power flow with generator and converter response, and its sensitivities."""
