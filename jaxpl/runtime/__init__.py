"""Compilation and its cache, threads, devices and progress: the only impure numerics."""
