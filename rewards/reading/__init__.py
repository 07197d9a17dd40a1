"""The second stage: from the text of an answer, a gold or a prompt to values. Nothing is worked out."""
