"""YAML that keeps labels as they are written, and refuses a document that is too deep or too large."""

import re
from typing import Any

import yaml

MAX_DEPTH = 32
MAX_SIZE = 32 * 2**20  # characters, once the aliases are written out

_TAG = "tag:yaml.org,2002:"
# YAML 1.1 also takes off and no for booleans, 010 for octal, 0_1 for 1, and 1:30 for 90.
_PLAIN = {
    "bool": re.compile("true|false", re.IGNORECASE),
    "int": re.compile(r"[-+]?(\d+|[1-9]\d{0,2}(_\d{3})+)"),
    "float": re.compile("[^:]+"),
    "timestamp": re.compile("(?!)"),
}


class LimitError(Exception):
    """A document is valid, but past a limit."""


class Loader(yaml.SafeLoader):
    def __init__(self, stream: bytes) -> None:
        super().__init__(stream)
        self.parents: list[Any] = []
        self.extents: dict[int, tuple[int, int]] = {}  # the depth and the size of each finished node

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        plain = _PLAIN.get(tag.removeprefix(_TAG))
        if plain is None or plain.fullmatch(value):
            return tag
        # In a list, 0x10 is a label. Alone it is a number, such as a seed.
        alone = isinstance(self.parents[-1], yaml.MappingNode)
        return tag if alone and value.startswith("0x") else _TAG + "str"

    def compose_node(self, parent: Any, index: Any) -> Any:
        if len(self.parents) > MAX_DEPTH:
            raise _too_deep()
        alias = self.check_event(yaml.AliasEvent)
        self.parents.append(parent)
        node: Any = super().compose_node(parent, index)
        self.parents.pop()
        if not alias:
            self._measure(node)
        elif id(node) not in self.extents:
            raise LimitError("has an alias that contains itself")
        return node

    def _measure(self, node: Any) -> None:
        if isinstance(node, yaml.ScalarNode):
            self.extents[id(node)] = 0, len(node.value) + 1
            return
        listed = isinstance(node, yaml.SequenceNode)
        children = node.value if listed else [child for pair in node.value for child in pair]
        depths, sizes = zip((0, 1), *(self.extents[id(child)] for child in children), strict=True)
        self.extents[id(node)] = max(depths) + 1, sum(sizes)
        if max(depths) >= MAX_DEPTH:
            raise _too_deep()
        if sum(sizes) > MAX_SIZE:
            raise LimitError(f"has aliases that expand it past the limit of {MAX_SIZE >> 20} MiB")
        if listed:
            _settle_leading_zeros(children)

    def construct_integer(self, node: Any) -> int:
        return int(node.value) if node.value.lstrip("+-").isdigit() else self.construct_yaml_int(node)


Loader.add_constructor(_TAG + "int", Loader.construct_integer)


def _too_deep() -> LimitError:
    return LimitError(f"is nested deeper than the limit of {MAX_DEPTH} levels")


def _settle_leading_zeros(items: list[Any]) -> None:
    """As in a record's column, 00, 01 and 10 are all text, and 07, 08 and 10 are all numbers."""
    plain = all(
        isinstance(item, yaml.ScalarNode) and not item.style and item.value.isdecimal() for item in items
    )
    if plain and any(item.tag == _TAG + "int" and re.match("0.", item.value) for item in items):
        tag = "int" if any(item.value.strip("01") for item in items) else "str"
        for item in items:
            item.tag = _TAG + tag
