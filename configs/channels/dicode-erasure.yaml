# The output is the change of the input (down, same or up), or is erased with probability p.
example: dicode-erasure
p: 0.5
