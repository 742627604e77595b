"""`bootstrap`: the error of any function of a fitted model, from refits to records that it simulates."""
