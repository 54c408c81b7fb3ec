"""The product-form models' rules, run with random numbers."""
