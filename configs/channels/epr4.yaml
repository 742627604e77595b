# Inputs of -1 and +1 pass the filter (1, 1, -1, -1) / 2, and gain Gaussian noise.
example: epr4
snr_db: 5.0  # 1 / sigma^2
