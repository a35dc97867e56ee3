"""ROS parameter files, read as rcl reads them, except that ids stay text."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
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
_TELLING_KEYS = {
    "config_version",
    "anchors",
    "anchors_file",
    "geodetic_anchors",
    "sources",
    "sigma",
    "dim",
}
_BOOLEANS = {
    spelling: value
    for value, words in ((True, "y yes true on"), (False, "n no false off"))
    for word in words.split()
    for spelling in (word, word.capitalize(), word.upper())
}
_SOURCE_TEXT = re.compile(rf"sources\.[^.]+\.({'|'.join(TEXT_KEYS)})(\..*)?", re.DOTALL)
_OTHER_TEXT = re.compile(r"(\w+_)?columns|still")
_PATH = re.compile(r"\w+_file|sources\.[^.]+\.definition")
# The names that launch_ros and Nav2's RewrittenYaml give their temporary files.
_GENERATED = re.compile(r"(launch_params_|tmp)\w{8}")
_POSITION_PATHS = re.compile(r"sources\.[^.]+\.\w+_position")


class SeveralNodes(InputError):
    """A file configures more than one localizer, and nobody has said which is meant."""


class Parameter(NamedTuple):
    value: Any
    origin: str  # where it was given, for messages
    shared: bool  # it was given to many nodes at once, so it may be meant for another
    fault: str = ""  # why it has no value, which matters only if it is ours


class ParameterFile:
    def __init__(self, path: PathLike, warn: Warn) -> None:
        self.path, self._warn = path, warn
        text = read_text(path, MAX_BYTES, warn)
        if "\xa0" in text:
            line = text.count("\n", 0, text.index("\xa0")) + 1
            warn(f"{path}, line {line}: non-breaking spaces are read as spaces")
        # As in rcl, a section that comes again adds to its first occurrence.
        self._sections: dict[str, list[Any]] = {}
        for document in self._compose(text.replace("\xa0", " ")):
            for name, body in self._find_sections(document, ""):
                self._sections.setdefault(name, []).append(body)

    def parameters(self, node: str | None) -> dict[str, Parameter]:
        """The dotted parameters of one node. As in rcl, later sections override earlier ones."""
        node = self._pick_node() if node is None else "/" + node.lstrip("/")
        names = [name for name in self._sections if _matches(name, node)]
        if not self._sections:
            self._warn(f"{self.path}: is empty")
        elif not names:
            others = listing(self._sections)
            self._warn(f"{self.path}: has no section for the node {node}, only for {others}")
        found: dict[str, Parameter] = {}
        for name in names:
            for body in self._sections[name]:
                found |= self._section(body, shared=name.endswith("*"))
        return found

    def error(self, node: Any, cause: str) -> InputError:
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {cause}")

    def _compose(self, text: str) -> list[Any]:
        """The documents that hold anything."""
        try:
            depth = 0
            for event in yaml.parse(text, _Loader):
                depth += isinstance(event, yaml.CollectionStartEvent)
                depth -= isinstance(event, yaml.CollectionEndEvent)
                if isinstance(event, yaml.AliasEvent):
                    raise self.error(event, "ROS does not read YAML aliases")
                if depth > _DEEPEST:
                    raise self.error(event, f"this is nested more than {_DEEPEST} deep")
            return [root for root in yaml.compose_all(text, _Loader) if root.value]
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line if error.problem_mark else 0
            source = "".join(text.split("\n")[line : line + 1])
            hint = "; indent with spaces, not tabs" * ("\t" in source)
            hint = hint or "; put text with [] or {} in quotation marks" * ("[]" in source)
            cause = f"not valid YAML: {error.problem}{hint}"
            raise InputError(f"{self.path}, line {line + 1}: {cause}") from None
        except yaml.YAMLError as error:
            raise InputError(f"{self.path}: not valid YAML: {str(error).splitlines()[0]}") from None

    def _entries(self, mapping: Any) -> Iterator[tuple[str, Any, Any]]:
        for key, value in mapping.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(key, "a key must be a name; put a template in quotation marks")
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
        names = list(self._sections)
        ours = [name for name in names if name.endswith(f"/{NODE_NAME}")]
        if not ours and len(names) == 1:
            ours = names
        elif not ours:  # the node was renamed, or is named by its namespace only
            ours = [name for name in names if _is_localizer(name, self._sections[name])]
        nodes = list(dict.fromkeys(_example(name) for name in ours))
        nodes = [node for node in nodes if node != f"/{NODE_NAME}" or node in names] or nodes
        if len(nodes) > 1:
            raise SeveralNodes(f"{self.path}: configures several nodes, {listing(nodes)}; name one")
        return nodes[0] if nodes else f"/{NODE_NAME}"

    def _section(self, body: Any, shared: bool) -> dict[str, Parameter]:
        found = {}
        for key, node in self._flatten(body, ""):
            origin = f"{self.path}, line {node.start_mark.line + 1}"
            if key in found:
                self._warn(f"{origin}: {key} is given twice, and the last value is used")
            try:
                found[key] = Parameter(self._value(key, node), origin, shared)
            except InputError as error:
                found[key] = Parameter(None, origin, shared, str(error))
        return found

    def _flatten(self, mapping: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for text, _, value in self._entries(mapping):
            is_template = text != "rename" and _SOURCE_TEXT.fullmatch(prefix + text)
            if isinstance(value, yaml.MappingNode) and not is_template:
                yield from self._flatten(value, f"{prefix}{text}.")
            else:
                yield prefix + text, value

    def _value(self, key: str, node: Any) -> Any:
        is_text = bool(_SOURCE_TEXT.fullmatch(key) or _OTHER_TEXT.fullmatch(key))
        if isinstance(node, yaml.MappingNode):
            raise InputError(f'{key}: a template needs quotation marks, as in "{{id}}"')
        if isinstance(node, yaml.ScalarNode):
            if not node.value and not node.style:
                raise InputError(f"{key} has no value")
            if node.value and _PATH.fullmatch(key):
                return str(_base_folder(self.path) / os.path.expanduser(node.value))
            return _scalar(node, is_text)
        if not all(isinstance(item, yaml.ScalarNode) for item in node.value):
            raise InputError(f"{key}: ROS reads only lists of plain values; use 'name: value'")
        values = [_scalar(item, is_text) for item in node.value]
        if _POSITION_PATHS.fullmatch(key) and any(isinstance(value, bool) for value in values):
            self._warn(f'{self.path}: {key}: write "y" in quotation marks, or ROS reads it as true')
            return [item.value for item in node.value]
        return values


class _Loader(getattr(yaml, "CBaseLoader", yaml.BaseLoader)):  # type: ignore[misc]
    DEFAULT_SCALAR_TAG = ""  # so that a scalar with !!str can be told from one without a tag


def _base_folder(path: PathLike) -> Path:
    """What relative paths start from. A launch file's temporary copy has no folder of its own."""
    path = Path(path).absolute()
    return Path.cwd() if _GENERATED.fullmatch(path.name) else path.parent


def _scalar(node: Any, is_text: bool) -> Any:
    text = node.value
    if is_text or node.style or node.tag.endswith(":str") or "_" in text or not text.isascii():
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


def _is_localizer(name: str, bodies: list[Any]) -> bool:
    if not name.strip("/*") or name.rpartition("/")[2].startswith(f"{NODE_NAME}_"):
        return False
    keys = {str(key.value).split(".")[0] for body in bodies for key, _ in body.value}
    return bool(keys & _TELLING_KEYS)


def _example(pattern: str) -> str:
    """A node name that the pattern matches."""
    pattern = re.sub(r"\*+$", NODE_NAME, pattern)
    return pattern.replace("/**", "").replace("*", "any")


def _matches(pattern: str, node: str) -> bool:
    wildcards = {"**": r"(/\w+)*", "*": r"/\w+"}
    parts = [wildcards.get(part, "/" + re.escape(part)) for part in pattern.split("/") if part]
    return bool(re.fullmatch("".join(parts), node))
