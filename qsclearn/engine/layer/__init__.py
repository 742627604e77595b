"""The engine of a channel as a layer: a batch of sequences of one length, and a value for each, in nats.

Each use weighs several alternatives, such as its possible inputs. The probability is linear in one use's
weights, so a weight times the gradient of the log-probability in it is that alternative's posterior.

| module | holds |
| --- | --- |
| `mixed`, `mixed_kernel` | matrices that mix: every model with a transfer tensor |
| `words` | several uses as one step of that kernel, where nothing is mixed |
| `register`, `register_kernel` | a shift register with a carrier phase |
| `messages` | the scaled recursion in torch |

`mixed` and `register` define their results in torch, which serves CUDA, `torch.func` and higher derivatives.
On the CPU, `engine.shortcuts` lets the kernels stand in. Nothing is planned or cached, since a layer meets
new data in every call.
"""
