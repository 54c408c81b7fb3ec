"""The distributions that models return and accept."""
