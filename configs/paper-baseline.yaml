# The paper's method: projected gradient descent on the difference function, from a random channel.
model: quantum
size: 2
objective: likelihood
optimizer: projected-gradient
max_steps: 3000
