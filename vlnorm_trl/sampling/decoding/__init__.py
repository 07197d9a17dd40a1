"""Sampling without vLLM: a faster loop for transformers' `generate`."""
