# No memory: each bit is flipped with probability p.
example: binary-symmetric
p: 0.1
