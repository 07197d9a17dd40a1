"""Rounds of sampling until a batch is full, for dynamic sampling and partial rollouts."""
