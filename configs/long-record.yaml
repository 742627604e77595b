# Mini-batches of windows, for a record on which a full pass is too slow.
optimizer: adam
batch_size: 500000
burn_in: 1000
