"""The problems that users solve: power flow, OPF, screening, SCOPF, and checking a result."""
