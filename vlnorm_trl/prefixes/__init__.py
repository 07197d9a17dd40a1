"""Run the model once for each distinct prefix of a batch: in the update, and when sampling begins."""
