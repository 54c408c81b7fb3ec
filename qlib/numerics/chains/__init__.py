"""Markov chains: equilibrium, absorption, and chains whose levels repeat."""
