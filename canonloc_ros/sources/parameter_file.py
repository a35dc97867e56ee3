"""ROS parameter files, read as rcl reads them, except that ids stay text."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from canonloc_ros.errors import InputError
from canonloc_ros.sources.adapter.source import TEXT_KEYS
from canonloc_ros.sources.files import PathLike, read_text
from canonloc_ros.sources.names import listing, suggestion
from canonloc_ros.sources.records import Warn

MAX_BYTES = 2_000_000
NODE_NAME = "canonloc"
_PARAMETERS = "ros__parameters"
_DEEPEST = 16
_BOOLEANS = {
    spelling: value
    for value, words in ((True, "y yes true on"), (False, "n no false off"))
    for word in words.split()
    for spelling in (word, word.capitalize(), word.upper())
}
_TEXT_VALUE = re.compile(rf"sources\.[^.]+\.({'|'.join(TEXT_KEYS)})(\..*)?|\w+_file", re.DOTALL)
_POSITION_PATHS = re.compile(r"sources\.[^.]+\.\w+_position")


class Parameter(NamedTuple):
    value: Any
    line: int
    shared: bool  # it stands under a wildcard, so it may be meant for another node


class ParameterFile:
    def __init__(self, path: PathLike, warn: Warn) -> None:
        self.path, self._warn = path, warn
        text = read_text(path, MAX_BYTES, warn)
        if "\xa0" in text:
            line = text.count("\n", 0, text.index("\xa0")) + 1
            warn(f"{path}, line {line}: non-breaking spaces are read as spaces")
        root = self._compose(text.replace("\xa0", " "))
        self._sections = list(self._find_sections(root, ""))

    def parameters(self, node: str | None) -> dict[str, Parameter]:
        """The dotted parameters of one node. As in rcl, later sections override earlier ones."""
        node = self._pick_node() if node is None else "/" + node.lstrip("/")
        found: dict[str, Parameter] = {}
        sections = [(name, body) for name, body in self._sections if _matches(name, node)]
        if not sections:
            names = listing(name for name, _ in self._sections)
            self._warn(f"{self.path}: has no section for the node {node}, only for {names}")
        for name, body in sections:
            for key, value in self._flatten(body, ""):
                line = value.start_mark.line + 1
                found[key] = Parameter(self._value(key, value), line, name.endswith("*"))
        return found

    def error(self, node: Any, cause: str) -> InputError:
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {cause}")

    def _compose(self, text: str) -> Any:
        loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
        try:
            depth = 0
            for event in yaml.parse(text, loader):
                depth += isinstance(event, yaml.CollectionStartEvent)
                depth -= isinstance(event, yaml.CollectionEndEvent)
                if isinstance(event, yaml.AliasEvent):
                    raise self.error(event, "ROS does not read YAML aliases")
                if depth > _DEEPEST:
                    raise self.error(event, f"this is nested more than {_DEEPEST} deep")
            root = yaml.compose(text, loader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line if error.problem_mark else 0
            source = "".join(text.split("\n")[line : line + 1])
            hint = "; indent with spaces, not tabs" * ("\t" in source)
            hint = hint or "; put text with [] or {} in quotation marks" * ("[]" in source)
            cause = f"not valid YAML: {error.problem}{hint}"
            raise InputError(f"{self.path}, line {line + 1}: {cause}") from None
        except yaml.YAMLError as error:
            raise InputError(f"{self.path}: not valid YAML: {str(error).splitlines()[0]}") from None
        if root is None:
            raise InputError(f"{self.path}: is empty")
        return root

    def _entries(self, mapping: Any) -> Iterator[tuple[str, Any, Any]]:
        seen = set()
        for key, value in mapping.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(key, "a key must be a name; put a template in quotation marks")
            if key.value in seen:
                raise self.error(key, f"{key.value} is given twice")
            seen.add(key.value)
            yield key.value, key, value

    def _find_sections(self, node: Any, name: str) -> Iterator[tuple[str, Any]]:
        if not isinstance(node, yaml.MappingNode):
            hint = next(filter(None, (suggestion(x, [_PARAMETERS]) for x in name.split("/"))), "")
            raise self.error(node, f"settings must stand under '/**:' and '{_PARAMETERS}:'{hint}")
        for text, key, value in self._entries(node):
            if text != _PARAMETERS:
                yield from self._find_sections(value, f"{name}/{text.strip('/')}")
            elif not name:
                raise self.error(key, f"{_PARAMETERS} must stand under '/**:' or a node's name")
            elif isinstance(value, yaml.MappingNode):
                yield name, value
            elif value.value:
                raise self.error(value, f"{_PARAMETERS} must hold 'name: value' lines")

    def _pick_node(self) -> str:
        """The node that the file is for, when nobody says."""
        names = list(dict.fromkeys(name for name, _ in self._sections))
        ours = [name for name in names if name.endswith(f"/{NODE_NAME}")]
        if not ours and len(names) == 1:
            ours = names
        elif not ours:  # the node was renamed, or is named by its namespace only
            ours = [name for name, body in self._sections if _is_localizer(name, body)]
        nodes = list(dict.fromkeys(_example(name) for name in ours))
        nodes = [node for node in nodes if node != f"/{NODE_NAME}" or node in names] or nodes
        if len(nodes) > 1:
            raise InputError(f"{self.path}: configures several nodes, {listing(nodes)}; name one")
        return nodes[0] if nodes else f"/{NODE_NAME}"

    def _flatten(self, mapping: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for text, key, value in self._entries(mapping):
            if not isinstance(value, yaml.MappingNode):
                yield prefix + text, value
            elif _TEXT_VALUE.fullmatch(prefix + text) and text != "rename":
                raise self.error(key, f'{text}: a template needs quotation marks, as in "{{id}}"')
            else:
                yield from self._flatten(value, f"{prefix}{text}.")

    def _value(self, key: str, node: Any) -> Any:
        is_text = bool(_TEXT_VALUE.fullmatch(key))
        if isinstance(node, yaml.ScalarNode):
            if not node.value and not node.style:
                raise self.error(node, f"{key} has no value")
            return _scalar(node, is_text)
        if not all(isinstance(item, yaml.ScalarNode) for item in node.value):
            raise self.error(
                node, f"{key}: ROS reads only lists of plain values; use 'name: value'"
            )
        values = [_scalar(item, is_text) for item in node.value]
        if _POSITION_PATHS.fullmatch(key) and any(isinstance(value, bool) for value in values):
            self._warn(f'{self.path}: {key}: write "y" in quotation marks, or ROS reads it as true')
            return [item.value for item in node.value]
        return values


def _scalar(node: Any, is_text: bool) -> Any:
    text = node.value
    if is_text or node.style or "_" in text or not text.isascii():
        return text
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    try:
        if re.fullmatch(r"[+-]?(0[0-7]{1,20}|0[xX][0-9a-fA-F]{1,15}|\d{1,18})", text):
            return int(text, 16 if "x" in text.lower() else 8 if re.match(r"\W?0", text) else 10)
    except ValueError:
        pass
    try:
        return float(re.sub(r"(?i)\.(?=nan$|inf$)", "", text))
    except ValueError:
        return text


def _is_localizer(name: str, section: Any) -> bool:
    if not name.strip("/*") or name.rpartition("/")[2].startswith(f"{NODE_NAME}_"):
        return False
    keys = {str(key.value).split(".")[0] for key, _ in section.value}
    return bool(keys & {"config_version", "anchors", "anchors_file", "sources", "sigma", "dim"})


def _example(pattern: str) -> str:
    """A node name that the pattern matches."""
    pattern = re.sub(r"\*+$", NODE_NAME, pattern)
    return pattern.replace("/**", "").replace("*", "any")


def _matches(pattern: str, node: str) -> bool:
    wildcards = {"**": r"(/\w+)*", "*": r"/\w+"}
    parts = [wildcards.get(part, "/" + re.escape(part)) for part in pattern.split("/") if part]
    return bool(re.fullmatch("".join(parts), node))
