"""The parts of the trainer that reach into TRL and transformers. Private."""
