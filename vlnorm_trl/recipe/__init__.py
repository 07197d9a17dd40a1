"""From a YAML recipe and its overrides to checked settings, and from those to a trainer."""
