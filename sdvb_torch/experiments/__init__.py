"""Configs, sweeps, training and the benchmark."""
