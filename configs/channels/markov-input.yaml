# An interference channel driven by inputs that tend to repeat.
example: intersymbol-interference
taps: [1.0, 0.8]
noise: 1.0
input_law:  # one row for each previous input
  - [0.8, 0.2]
  - [0.2, 0.8]
