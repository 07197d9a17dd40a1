"""Sampling with vLLM: its engine, its requests and partial rollouts."""
