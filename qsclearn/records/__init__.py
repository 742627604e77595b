"""A record, its coding into symbols, its delays and parts, and what its inputs are. It needs no torch."""
