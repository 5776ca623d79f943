"""Triton kernels. Each names the `variant` that takes some arguments, if any does, and can `run` it."""
