"""Assignment, balance, randomization tests, simulation and power."""
