"""What a user reads: the page, its plots, and the terminal's text."""
