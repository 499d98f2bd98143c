"""Checks of a machine: its results against float64, and what training would cost on it."""
