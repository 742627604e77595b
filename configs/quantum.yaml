# One qubit of memory, with the convex projection as a cvxpylayers layer at every step.
model: quantum
size: 2
constraint: cvxpylayers
