"""Solvers: arrays in, a frozen dataclass out. No pandas."""
