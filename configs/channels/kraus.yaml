# A qubit that emits a photon with probability 0.36 when excited. The input "pulse" then rotates it.
# kraus[x][y] lists the operators of one input and one output. Complex numbers take no spaces.
inputs: [wait, pulse]
outputs: [dark, click]
kraus:
  - - [[[1, 0], [0, 0.8]]]  # wait, dark
    - [[[0, 0.6], [0, 0]]]  # wait, click
  - - [[[0.6, 0.64j], [0.8j, 0.48]]]  # pulse, dark
    - [[[0, 0.36], [0, 0.48j]]]  # pulse, click
initial_state: [[0.5, -0.3+0.4j], [-0.3-0.4j, 0.5]]
