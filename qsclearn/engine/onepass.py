"""A long record's gradient in one pass over its chunks, for a model that forgets.

A chunk's gradient needs the backward message at its end, so in general the whole record must go forward
first, and each chunk then goes forward again. Here that message is *guessed*, from the first uses of the next
chunk, and compared with what that whole chunk gives. If they differ, the caller takes the two passes after
all. The value needs only forward messages, so it never rests on a guess.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")
Message = Any  # None at an end of the record, or where none is needed

LOOKAHEAD_PARTS = 32  # a guess reads one part in so many of a full chunk
_AGREEMENT = 1e-12


def agree(guess: np.ndarray, found: np.ndarray, *, signed: bool) -> bool:
    """Whether two messages point the same way.

    Without signs, entries are compared one by one, since a state that is all but ruled out may matter later.
    """
    with np.errstate(all="ignore"):
        guess, found = guess / np.abs(guess).max(), found / np.abs(found).max()
        return bool((np.abs(guess - found) <= _AGREEMENT * (1.0 if signed else found)).all())


def guessed(
    count: int,
    read: Callable[[int], Chunk],
    guess_between: Callable[[Chunk, Chunk], Message],
    both_ways: Callable[[Chunk, Message, Message], tuple[Result, Message, Message]],
    is_right: Callable[[Chunk, Message, Message], bool],
) -> Iterator[Result | None]:
    """The result of each of `count` chunks from first to last, or None after a wrong guess.

    Args:
        read: gives a chunk from its number.
        guess_between: guesses the backward message between a chunk and the next.
        both_ways: from a chunk and the messages that enter it, forward and backward, gives its result and the
            two that leave it.
        is_right: compares the guess before a chunk with the backward message that left it.
    """
    following, forward = read(0), None
    guess: Message = None
    for index in range(count):
        chunk, earlier, guess = following, guess, None
        if index + 1 < count:
            following = read(index + 1)
            guess = guess_between(chunk, following)
        result, forward, backward = both_ways(chunk, forward, guess)
        yield result if earlier is None or is_right(chunk, earlier, backward) else None
