"""From rollouts to a gradient."""
