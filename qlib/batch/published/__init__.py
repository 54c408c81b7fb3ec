"""Bor's own methods, corrected."""
