"""Sweeps, training, captures and the benchmark."""
