"""Gate strings such as Gx(GxGy)^64Gy, parsed into shared products, so that no power is ever expanded."""

import re

from qsclearn.errors import InputError

MAX_DEPTH = 32  # of brackets within brackets
MAX_LENGTH = 10**9  # gates in a string, once expanded: rounding then moves a probability by about 1e-7

# A name, then its arguments, its qubits and its duration, as in Gzr;0.5:Q0!2.
_GATE = re.compile(r"G[a-z0-9_]+(?:;[a-z0-9_Q./-]+)*(?::(?:[QTLAD][a-z0-9_]*|[a-z0-9_]+))*(?:![0-9.]+)?")
_TOKEN = re.compile(
    rf"(?P<open>\()|(?P<join>[*~|])|(?:(?P<gate>{_GATE.pattern})|\[(?P<layer>(?:{_GATE.pattern})*)\]"
    r"|(?P<close>\))|\{\})(?:\^(?P<power>[0-9]+))?"
)
# The one start state and the one measurement may be named.
_ENDS = re.compile(r"(?:rho0?(?![a-z0-9_]))?(?P<body>.*?)(?:Mdefault)?")
_UNSUPPORTED = {
    "I": "Measurements within a circuit are not supported.",
    "M": "Only one measurement, Mdefault, is supported, at the end.",
    "r": "Only one start state, rho0, is supported, at the beginning.",
    "S": "Write out the strings of a lookup file.",
    "^": "A power is a whole number, after a gate or a bracket.",
    **dict.fromkeys(",;", "Spaces or tabs must separate the counts."),
    "[": "A layer is a list of gates in square brackets.",
}


class Products:
    """The distinct gates and products in a file's strings. Each is a node, numbered after its factors.

    Attributes:
        gates: the node of each gate, by name.
        factors: for each node, the node that acts first and the one that acts next; (-1, -1) for a gate.
        lengths: the number of gates in each node.
    """

    def __init__(self) -> None:
        self.gates: dict[str, int] = {}
        self.factors: list[tuple[int, int]] = []
        self.lengths: list[int] = []
        self._products: dict[tuple[int, int], int] = {}

    def parse(self, text: str) -> list[int]:
        """The nodes of a string, in the order in which they act."""
        ends = _ENDS.fullmatch(text)
        assert ends is not None
        place, end = ends.span("body")
        levels: list[list[int]] = [[]]  # the string so far, and each bracket that is open
        while place < end:
            token = _TOKEN.match(text, place, end)
            if token is None:
                hint = _UNSUPPORTED.get(text[place], "A gate is G and then small letters or digits.")
                raise InputError(f"can't read {text[place : place + 20]!r}, at character {place + 1}. {hint}")
            if token["open"]:
                levels.append([])
                if len(levels) > MAX_DEPTH + 1:
                    raise InputError(f"brackets are nested more than {MAX_DEPTH} deep.")
            elif token["close"] and len(levels) == 1:
                raise InputError(f"the ')' at character {place + 1} closes no bracket.")
            elif not token["join"]:
                nodes = levels.pop() if token["close"] else self._named(token)
                levels[-1] += self._power(nodes, token["power"])
            place = token.end()
        if len(levels) > 1:
            raise InputError("a '(' is never closed. A gate string holds no spaces.")
        if sum(self.lengths[node] for node in levels[0]) > MAX_LENGTH:
            raise InputError(f"the string has more than {MAX_LENGTH:,} gates.")
        return levels[0]

    def within(self, nodes: list[int]) -> list[int]:
        """The products that these nodes are or contain, each after its factors."""
        found, waiting = set(), list(set(nodes))
        while waiting:
            node = waiting.pop()
            if node not in found and self.lengths[node] > 1:
                found.add(node)
                waiting += self.factors[node]
        return sorted(found)

    def _named(self, token: re.Match[str]) -> list[int]:
        """A layer of several gates, or of none, is a gate of its own."""
        name = token["gate"]
        if token["layer"] is not None:
            members = sorted(_GATE.findall(token["layer"]))
            name = members[0] if len(members) == 1 else f"[{''.join(members)}]"
        if name is None:
            return []
        if name not in self.gates:
            self.gates[name] = self._new((-1, -1), 1)
        return [self.gates[name]]

    def _new(self, factors: tuple[int, int], length: int) -> int:
        self.factors.append(factors)
        self.lengths.append(length)
        return len(self.factors) - 1

    def _product(self, first: int, second: int) -> int:
        pair = first, second
        if pair not in self._products:
            self._products[pair] = self._new(pair, self.lengths[first] + self.lengths[second])
        return self._products[pair]

    def _power(self, nodes: list[int], digits: str | None) -> list[int]:
        digits = "1" if digits is None else digits.lstrip("0")
        if digits == "1":
            return nodes
        if not digits or not nodes:
            return []
        length = sum(self.lengths[node] for node in nodes)
        if len(digits) > len(str(MAX_LENGTH)) or int(digits) * length > MAX_LENGTH:
            raise InputError(f"a power makes more than {MAX_LENGTH:,} gates.")
        base = nodes[0]
        for node in nodes[1:]:
            base = self._product(base, node)
        power = base
        for bit in f"{int(digits):b}"[1:]:
            power = self._product(power, power)
            if bit == "1":
                power = self._product(power, base)
        return [power]
