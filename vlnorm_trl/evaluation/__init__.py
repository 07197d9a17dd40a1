"""From evaluation sets to one table of responses, and from that table to metrics."""
