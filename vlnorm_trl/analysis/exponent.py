"""Fit how a quantity grows with response length."""

import math

import numpy as np
import torch
from scipy import optimize

from . import jackknife


def fit_exponent(lengths: torch.Tensor, values: torch.Tensor) -> jackknife.Interval | None:
    """Fit b in `E[value] = c_prompt · L^b`, with its 95% interval.

    Both arguments have shape (prompts, responses). Each prompt has a factor of its own, so only responses to the
    same prompt are compared. Returns None if their lengths do not vary.
    """
    unmasked = lengths > 0
    blocks = jackknife.block_numbers(lengths.shape[1])
    subsets = [unmasked, *(unmasked & (blocks != left_out) for left_out in range(jackknife.BLOCKS))]
    log_lengths = lengths.double().clamp(min=1).log().numpy()
    fits = [_gamma_regression(log_lengths, values.double().numpy(), subset.numpy()) for subset in subsets]
    return jackknife.interval(torch.tensor(fits, dtype=torch.float64))


def _gamma_regression(log_lengths: np.ndarray, values: np.ndarray, included: np.ndarray) -> float:
    """This fits the mean. A straight line through the logarithms would fit the geometric mean."""
    values = values * included
    informative = values.any(1)  # a prompt whose values are all 0 fits every exponent
    log_lengths, values, included = log_lengths[informative], values[informative], included[informative]
    counts = included.sum(1)
    mean_log_lengths = (log_lengths * included).sum(1) / counts
    centred = log_lengths - mean_log_lengths[:, None]
    if not (np.abs(centred[included]) > 1e-9).any():
        return math.nan

    def deviance(exponent: float) -> float:
        prompt_factors = (values * np.exp(-exponent * centred)).sum(1) / counts
        return float((counts * np.log(prompt_factors)).sum())

    return float(optimize.minimize_scalar(deviance, bounds=(-10, 10), method="bounded").x)
