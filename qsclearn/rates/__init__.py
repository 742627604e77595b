"""Rates and bounds with their errors, the conditions under which a bound holds, and decoding."""
