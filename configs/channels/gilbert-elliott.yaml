# Bursts of errors: the flip probability follows a two-state Markov chain.
example: gilbert-elliott
p_good: 0.01
p_bad: 0.3
good_to_bad: 0.01
bad_to_good: 0.1
