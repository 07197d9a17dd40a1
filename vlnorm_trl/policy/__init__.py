"""The model that is handed in: that it can learn, that the reference is its start, and that what is saved is it."""
