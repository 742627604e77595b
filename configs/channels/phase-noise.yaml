# QPSK with Gaussian noise, on a carrier whose phase wanders.
example: phase-noise
constellation: qam4
snr_db: 5.0  # Es/N0
step: 0.125  # standard deviation of the phase's Wiener step, in radians
frequency: 0.0  # the carrier's offset, in radians per use
