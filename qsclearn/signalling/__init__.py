"""What to send: the source, states and measurement that give a channel its highest information rate.

`upper` bounds that rate from above.
"""
