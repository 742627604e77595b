# The output is the present input or the one before, each with probability 1/2.
example: ising
