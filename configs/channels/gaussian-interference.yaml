# PAM4 of unit power passes a filter, and gains Gaussian noise.
example: gaussian-interference
constellation: pam4  # or qam16, psk8, a list of points, ...
taps: [0.35, 0.85, 0.4]  # the present input first; a complex tap is written 0.3+0.1j
noise: 0.12  # standard deviation; or give snr_db
