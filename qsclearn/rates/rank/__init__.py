"""The rank test behind `least_states` and `least_dimension`.

Cut a record between two uses, and take any functions f of the past and g of the future. If the later inputs
are independent of the past, then the memory is all that links the two sides:

    E[f g'] = sum over the states s of  E[f; s] E[g | s]'

So that matrix has rank at most S for S classical states, and at most d^2 for a quantum dimension d (Wolf and
Perez-Garcia, 2009). Poor features only lose power. The past's law may differ from cut to cut, but g must be
one function of uses that always have the same law.

`cuts` finds the places where it is, `features` makes f and g, `correlations` tests the rank of their
covariance, `inputs` checks that the past says nothing of later inputs, and `search` gives each part of the
record its role.
"""
