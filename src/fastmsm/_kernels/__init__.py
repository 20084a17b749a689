"""Compiled kernels: arrays in and out, no pandas, no GIL."""
