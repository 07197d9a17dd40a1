"""The third stage: whether an answer is right. It can hang or exhaust memory, so only worker processes import it."""
