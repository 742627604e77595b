# The channel holds one bit. The output is that bit or the input, each with probability 1/2; the other stays.
example: trapdoor
