# A qubit memory whose outcome is seen as one of two blobs in the IQ plane.
example: qubit-iq-readout
alpha: 0.4
points: [0.3+1j, 1.1-0.8j]
noise: 0.5
