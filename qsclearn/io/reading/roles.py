"""Decide which column is the input, the output, the sequence and the count."""

import re

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.cells import complex_number
from qsclearn.io.reading.names import hints, key, kind
from qsclearn.io.reading.table import Table

_CONVINCING = 8  # rows; fewer may rise by chance


def find(table: Table, wanted: str, flag: str) -> str:
    """The column that a flag names, by name or else by number."""
    for matches in (
        lambda name: name == wanted,
        lambda name: key(name) == key(wanted),
        lambda name: key(name.rsplit("/", 1)[-1]) == key(wanted) or key(name) == key(wanted.lstrip("/")),
        lambda name: key(re.sub(r"[(\[].*", "", name)) == key(wanted),
        lambda name: str(table.names.index(name) + 1) == wanted,
    ):
        found = list(filter(matches, table.names))
        if len(found) == 1:
            return found[0]
        if found:
            break
    amount = "more than one" if found else "no"
    raise InputError(
        f"{table.origin} has {amount} {table.noun} {wanted!r}. {_listing(table)} Correct --{flag}."
    )


def choose(table: Table, given: dict[str, str], needed: str) -> dict[str, str]:
    """The column of each role. `needed` is "xy", or "x" or "y" where the other is in a second file."""
    roles = {role: find(table, name, role) for role, name in given.items() if name != "none"}
    if len(set(roles.values())) < len(roles) and set(roles) != {"x", "y"}:
        raise InputError(f"{table.origin}: one {table.noun} is given two roles. {_listing(table)}")
    free = [name for name in table.names if name not in roles.values()]
    open_roles = [role for role in needed if role not in given]

    def take(role: str, name: str) -> None:
        roles[role] = name
        free.remove(name)
        if role in open_roles:
            open_roles.remove(role)

    for role in ("sequence", *open_roles):
        found = [name for name in free if kind(name) == role]
        if role not in given and len(found) == 1 and len(table.names) > 1:
            take(role, found[0])
        elif role == "sequence" and role not in given and len(found) > 1:
            raise InputError(f"{table.origin}: pass --sequence to choose among {_quoted(found)}.")
    for role in ("sequence", "count"):
        if given.get(role) == "none":
            free[:] = [name for name in free if kind(name) != role or (role == "count" and "y" in open_roles)]
    counts = [name for name in free if kind(name) == "count" and "count" not in given]
    indices = [name for name in free if (open_roles or name in counts) and _is_index(table, name, roles)]
    # A column that merely rises may be a swept input, so it goes only if there are too many.
    if open_roles and len(set(free) - {*indices, *counts}) > len(open_roles):
        rising = [name for name in free if name not in indices and _rises(table.peek(name), 1)]
        indices += [name for name in rising[:1] if len(table.peek(name)) >= _CONVINCING]
    if len(indices) < len(free) or set(roles) & {"x", "y"}:
        free[:] = [name for name in free if name not in indices]
    if len(counts) == 1 and counts[0] in free and _is_weight(table, counts[0], free, open_roles, roles):
        take("count", counts[0])
    if len(open_roles) == 2:
        hinted = [[name for name in free if hints(name) & {"x", "y"} == {role}] for role in "xy"]
        if len(free) == 2 or all(len(found) == 1 for found in hinted):
            for role, found in zip("xy", hinted, strict=True):
                if len(found) == 1:
                    take(role, found[0])
    if len(free) < len(open_roles) and "x" in open_roles and needed == "xy":
        open_roles.remove("x")
    if len(free) > len(open_roles) == 1:
        free[:] = [name for name in free if kind(name) not in {"x", "y"} - set(open_roles)]
    if open_roles and (len(free) != len(open_roles) or (len(free) == 2 and not table.ordered)):
        raise _undecided(table, open_roles, needed)
    for role, name in list(zip(open_roles, free, strict=False)):
        take(role, name)
    _describe(table, roles, needed)
    return roles


def _is_index(table: Table, name: str, roles: dict[str, str]) -> bool:
    words = hints(name)
    if kind(name) == "remark":
        return True
    if kind(name) == "count" and "sequence" in roles:
        return False
    if "time" in words and not name.startswith("unnamed"):
        return kind(name) == "time" or _rises(table.peek(name), 0.75)
    values = table.peek(name)
    if "step" in words or name.startswith("unnamed"):
        return _rises(values, 0.75) or ("sequence" in roles and _restarts(values))
    enough = _CONVINCING if len(table.names) < 3 or kind(name) == "count" else 3
    if len(values) < enough or not _rises(values, 1):
        return False
    if values.dtype.kind not in "iuf":
        return True
    steps = np.diff(values.astype(float))
    if (steps == 1).all():
        return True
    return not table.named and np.allclose(steps, steps[0], rtol=0.01, atol=0)


def _rises(values: np.ndarray, share: float) -> bool:
    """Whether these are dates or times, or numbers of which at least `share` exceed the one before."""
    if len(values) < 2 or values.dtype.kind in "Mm":
        return len(values) > 1
    if values.dtype.kind == "c" or (values.dtype.kind == "U" and complex_number(values[0]) is not None):
        return False
    if values.dtype.kind in "iuf":
        return bool(np.mean(values[1:] > values[:-1]) >= share)
    return all(re.search(r"\d:\d\d|\d+[-/.]\d+[-/.]\d+", str(value)) for value in values)


def _restarts(values: np.ndarray) -> bool:
    """Whether numbers count up within each shot."""
    if len(values) < 2 or values.dtype.kind not in "iuf":
        return False
    return bool(((values[1:] > values[:-1]) | (values[1:] == values[0])).all() and np.ptp(values))


def _is_weight(
    table: Table, name: str, free: list[str], open_roles: list[str], roles: dict[str, str]
) -> bool:
    """Whether `count` says how often a sequence occurred, and is not the output of a counter."""
    others = len(free) - 1
    if "y" not in open_roles or others >= len(open_roles):
        return True
    if others and "x" not in roles:
        raise InputError(
            f"{table.origin}: {name!r} may be the output, or how often each row occurred. "
            f"Pass --y {name} or --count {name}."
        )
    return False


def _quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names[:20])) + (f" and {len(names) - 20:,} more" if len(names) > 20 else "")


def _listing(table: Table) -> str:
    if table.named:
        return f"Its {table.noun}s are {_quoted(table.names)}."
    return f"It has {len(table.names)} unnamed {table.noun}(s), numbered from 1."


def _undecided(table: Table, open_roles: list[str], needed: str) -> InputError:
    what = " and ".join({"x": "the input", "y": "the output"}[role] for role in open_roles)
    flags = " and ".join(f"--{role}" for role in open_roles)
    none = " (--x none for no input)" if "x" in open_roles and needed == "xy" else ""
    shots = ", or --layout shots if each row is a shot" if table.noun == "column" else ""
    several = f" Repeat --y for several {table.noun}s a use." * ("y" in open_roles)
    return InputError(
        f"{table.origin}: cannot tell {what}. {_listing(table)} Pass {flags}{none}{shots}.{several}"
    )


def _describe(table: Table, roles: dict[str, str], needed: str) -> None:
    titles = {"x": "input", "y": "output", "sequence": "sequence", "count": "count"}
    taken = [
        f"the {title} is " + (repr(roles[role]) if table.named else f"{table.noun} {roles[role] or 1}")
        for role, title in titles.items()
        if role in roles
    ]
    if needed == "xy" and "x" not in roles:
        taken.append("there is no input")
    sentence = ", ".join(taken)  # with no path: the notes go into reports that are shared
    table.notes.insert(0, f"{sentence[:1].upper()}{sentence[1:]}.")
    if ignored := [name for name in table.names if name not in roles.values()]:
        table.notes.insert(1, f"Ignored {table.noun}s: {_quoted(ignored)}.")
    for name in ignored:
        timed = table.noun == "column" and kind(name) == "time"
        if timed and (values := table.peek(name)).dtype.kind in "iuf" and _rises(values[::-1], 1):
            table.notes.append(f"{name!r} runs backwards, but the rows are taken in the file's order.")
