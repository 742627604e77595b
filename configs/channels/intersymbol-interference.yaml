# Inputs of -1 and +1 pass a filter, gain Gaussian noise, and are quantised to four levels.
example: intersymbol-interference
taps: [1.0, 0.5]  # the present input first
noise: 0.5  # standard deviation
cuts: [-1.0, 0.0, 1.0]
