"""Arranging cells into designs, running methods, wording notes and refusals, and building result tables."""
