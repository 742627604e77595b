"""Decide which column is the input, the output, the sequence and the count."""

import re

from qsclearn.errors import InputError
from qsclearn.io.reading.axes import CONVINCING, doubts, is_index, is_time, is_x_axis, rises
from qsclearn.io.reading.names import hints, key, kind, quoted
from qsclearn.io.reading.table import Table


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
    free = [name for name in table.names if name not in roles.values() and name not in table.aside]
    free = [name for name in free if len(free) == 1 or not is_x_axis(table, name)]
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
            raise InputError(f"{table.origin}: pass --sequence to choose among {quoted(found)}.")
    for role in ("sequence", "count"):
        if given.get(role) == "none":
            free[:] = [name for name in free if kind(name) != role or (role == "count" and "y" in open_roles)]
    counts = [name for name in free if kind(name) == "count" and "count" not in given]
    indices = [name for name in free if (open_roles or name in counts) and is_index(table, name, roles)]
    # A column that merely rises may be a swept input, so it goes only if there are too many.
    if open_roles and len(set(free) - {*indices, *counts}) > len(open_roles):
        rising = [name for name in free if name not in indices and rises(table.peek(name), 1)]
        indices += [name for name in rising[:1] if len(table.peek(name)) >= CONVINCING]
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
    if open_roles == ["y"] and needed == "xy" and is_time(table, free[0]):
        raise InputError(f"{table.origin}: {free[0]!r} is a time, and no other column has values. Check --y.")
    for role, name in list(zip(open_roles, free, strict=False)):
        take(role, name)
    _describe(table, roles, needed)
    return roles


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


def _listing(table: Table) -> str:
    if table.named:
        return f"Its {table.noun}s are {quoted(table.names)}."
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
    if table.named or len(table.names) > 1 or needed == "xy":  # else one of two files, with no choice in it
        table.notes.insert(0, f"{sentence[:1].upper()}{sentence[1:]}.")
    if ignored := [name for name in table.names if name not in roles.values()]:
        table.notes.insert(1, f"Ignored {table.noun}s: {quoted(ignored)}.")
    table.notes += doubts(table, roles, ignored)
