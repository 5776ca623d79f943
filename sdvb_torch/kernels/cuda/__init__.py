"""Triton kernels. Each names the `variant` that takes some arguments, if any does, and can `run` it.

In SD-VB and the ADC a thread has one vector. Elsewhere a program has one vector, channel or codeword.
A kernel's constants are its only variants, and `self_check` lists them. Code that would read a check back
from the device calls `core.devices.refuse_if`, so that a sweep can gather the reads.
"""
