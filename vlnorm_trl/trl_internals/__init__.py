"""TRL's and transformers' private names, and what differs between their versions."""
