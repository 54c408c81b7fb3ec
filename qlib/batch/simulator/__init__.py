"""The batch models' rules, run with random numbers."""
