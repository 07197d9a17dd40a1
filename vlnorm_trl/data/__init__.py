"""From the files that users have to rows with a prompt."""
