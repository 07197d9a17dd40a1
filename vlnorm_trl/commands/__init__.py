"""One module for each `vlnorm` command, imported only when that command runs."""
