"""Which starts of a hidden memory are tried, and when they are dropped.

Random channels of full rank forget within a use or two, so they have no gradient towards a weak or slow
memory. The search therefore builds its starts (`channels.starts`), and trains rounds of them under one
batched L-BFGS, dropping the worse ones as it goes. Its budget is a formula and not a clock, so results
repeat.
"""
