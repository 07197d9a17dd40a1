"""The measurements behind `vlnorm check`."""
