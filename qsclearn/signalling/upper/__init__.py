"""The capacity from above, by the dual bound C <= max_x D(W(. | x) || Q) / n for any test law Q of y.

Q is Markov of order w - 1. A *window* is w inputs x_1..x_w, and s is the memory's state before it, given the
earlier inputs and outputs. Up to terms at its two ends, the divergence is the sum over all windows of the
mean of

    -H(Y_w | Y_1..Y_(w-1), x, s) - E log Q(Y_w | Y_1..Y_(w-1)) + V[x_2..x_w] . T[x_1] s - V[x_1..x_(w-1)] . s

T[x] is a use whose output is ignored, so the terms of any *potentials* V cancel along a sequence. A limit on
the mean cost subtracts price * (cost[x_w] - limit), for any price >= 0. The first term is convex in s, and is
replaced by a linear one that is nowhere below it. The sum is then an observable of the memory, the window's
*reward*. The largest eigenvalue of any reward bounds the capacity without feedback, from any initial state.

    memory       the channel's matrices, and observables of its memory
    entropies    two ways to the linear term in place of the entropy
    window       the rewards, their exact maximum, and the certificate of it
    newton       the stage that optimises Q, V and the price
    memoryless   the same for a channel without memory
    growth       which windows are tried, and what is said of the result
"""
