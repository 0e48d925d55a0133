"""Censored times: curves, and hazard ratios."""
