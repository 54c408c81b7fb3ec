"""Pinotsi's own methods, corrected."""
