"""The paper's analyses: gradient variance, and tables and figures from runs."""
