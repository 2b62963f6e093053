"""Reads the text of a .proto file into a descriptor, in memory.

protoc needs files, and refuses much that registries hold, such as an option whose import is missing or a default in
proto3. This keeps only what decoding needs: messages, enums and an edition's features. Protobuf's library then resolves
the names and checks the result.
"""

import re
from typing import Any

from google.protobuf import descriptor_pb2, text_format

_Field = descriptor_pb2.FieldDescriptorProto
_TOKEN = re.compile(
    r"""\s+|//[^\n]*|/\*.*?(?:\*/|\Z)|("(?:[^"\\\n]|\\.)*"?|'(?:[^'\\\n]|\\.)*'?|[\w.]+|.)""", re.DOTALL
)
_NAME = re.compile(r"\.?[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)*", re.ASCII)
_INTEGER = re.compile(r"0[xX][0-9a-fA-F]{1,8}|0[0-7]{0,11}|[1-9][0-9]{0,9}")
_LABELS = {"optional": _Field.LABEL_OPTIONAL, "required": _Field.LABEL_REQUIRED, "repeated": _Field.LABEL_REPEATED}
_SCALARS = {
    name.removeprefix("TYPE_").lower(): number
    for name, number in _Field.Type.items()
    if name not in ("TYPE_GROUP", "TYPE_MESSAGE", "TYPE_ENUM")
}
_DEEPEST = 100


class ProtoSyntaxError(ValueError):
    pass


def parse_proto(text: str) -> Any:
    """A FileDescriptorProto with no name. Type names are left as they were written."""
    return _Parser(text.removeprefix("\ufeff")).file()


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [(found[1], found.start()) for found in _TOKEN.finditer(text) if found[1]]
        self._at = 0
        self._file = descriptor_pb2.FileDescriptorProto()

    def file(self) -> Any:
        file = self._file
        while self._peek():
            if self._skip("syntax", "="):
                file.syntax = self._string()
            elif self._skip("edition", "="):
                if (edition := f"EDITION_{self._string()}") not in dict(descriptor_pb2.Edition.items()):
                    raise self._error("an edition that the protobuf package knows")
                file.syntax, file.edition = "editions", descriptor_pb2.Edition.Value(edition)
            elif self._skip("package"):
                file.package = self._name()
            elif self._skip("import"):
                if self._peek() in ("public", "weak", "option"):
                    self._take()
                file.dependency.append(self._string())
            elif not self._declaration(file, file.message_type, 0):
                raise self._error("a message, an enum or an import")
        return file

    def _declaration(self, parent: Any, messages: Any, depth: int) -> bool:
        """Reads what both a file and a message can hold. False if something else is next."""
        if self._peek() in ("export", "local") and self._peek(1) in ("message", "enum") and self._peek(3) == "{":
            self._take()
        if self._peek(2) == "{" and self._skip("message"):
            self._message(messages.add(name=self._name()), depth + 1)
        elif self._peek(2) == "{" and self._skip("enum"):
            self._enum(parent.enum_type.add(name=self._name()))
        elif self._peek(2) != "=" and (self._skip("service") or self._skip("extend")):
            self._until("{")
            self._expect("{")
            self._until("}")
            self._expect("}")
        elif self._skip("option"):
            self._option(parent, ";")
        else:
            return self._skip(";")
        return True

    def _message(self, message: Any, depth: int) -> None:
        if depth > _DEEPEST:
            raise self._error("messages that are nested less deeply")
        self._expect("{")
        entries: list[Any] = []
        while not self._skip("}"):
            if self._skip("reserved") or self._skip("extensions"):
                self._until(";")
            elif self._peek(2) == "{" and self._skip("oneof"):
                self._oneof(message, depth)
            elif self._skip("map", "<"):
                entries.append(self._map(message))
            elif not self._declaration(message, message.nested_type, depth):
                self._field(message, depth)
        # The wire format numbers nested messages. Confluent's Java serialiser counts only the declared ones.
        message.nested_type.extend(entries)
        for field in message.field:
            if field.proto3_optional:
                field.oneof_index = len(message.oneof_decl)
                message.oneof_decl.add(name=f"_{field.number}_{field.name}")

    def _oneof(self, message: Any, depth: int) -> None:
        oneof = message.oneof_decl.add(name=self._name())
        self._expect("{")
        while not self._skip("}"):
            if self._skip("option"):
                self._option(oneof, ";")
            elif not self._skip(";"):
                self._field(message, depth).oneof_index = len(message.oneof_decl) - 1

    def _field(self, message: Any, depth: int) -> Any:
        label = self._take() if self._peek() in _LABELS else None
        field = message.field.add(label=_LABELS[label or "optional"])
        if label == "optional" and self._file.syntax == "proto3":
            field.proto3_optional = True
        kind, name = self._name(), self._name()
        self._number_and_options(field, name)
        if kind == "group" and self._peek() == "{":
            field.type, field.type_name = _Field.TYPE_GROUP, name
            field.name = field.json_name = name.lower()
            self._message(message.nested_type.add(name=name), depth + 1)
        else:
            _set_type(field, kind)
            self._expect(";")
        return field

    def _map(self, message: Any) -> Any:
        """Adds the field, and gives the message that stands for its entries."""
        entry = descriptor_pb2.DescriptorProto()
        for number, (name, end) in enumerate([("key", ","), ("value", ">")], 1):
            _set_type(entry.field.add(name=name, number=number, label=_Field.LABEL_OPTIONAL), self._name())
            self._expect(end)
        name = self._name()
        entry.name = "".join(word[:1].upper() + word[1:] for word in name.split("_")) + "Entry"
        entry.options.map_entry = True
        self._number_and_options(message.field.add(label=_Field.LABEL_REPEATED, type_name=entry.name), name)
        self._expect(";")
        return entry

    def _number_and_options(self, target: Any, name: str) -> None:
        self._expect("=")
        target.name, target.number = name, self._integer()
        if isinstance(target, _Field):
            # Left to the library, the JSON names of a_b and aB would clash.
            target.json_name = name
        if self._skip("["):
            self._option(target, ",", "]")
            while self._skip(","):
                self._option(target, ",", "]")
            self._expect("]")

    def _enum(self, enum: Any) -> None:
        self._expect("{")
        while not self._skip("}"):
            if self._peek(1) != "=" and self._skip("option"):
                self._option(enum, ";")
            elif self._peek(1) != "=" and self._skip("reserved"):
                self._until(";")
            elif not self._skip(";"):
                self._number_and_options(enum.value.add(), self._name())
                self._expect(";")

    def _option(self, target: Any, *ends: str) -> None:
        """Only Protobuf's own features change how bytes are read."""
        name, _, value = " ".join(self._until(*ends)).partition(" = ")
        if name.partition(".")[0] == "features" and "(" not in name and "[" not in value:
            feature = name.removeprefix("features").removeprefix(".")
            try:
                text_format.Merge(
                    f"features {{ {feature}: {value} }}" if feature else f"features {value}", target.options
                )
            except (text_format.ParseError, RecursionError):
                raise self._error("a feature that the protobuf package knows") from None

    def _until(self, *ends: str) -> list[str]:
        """Takes the tokens before one of `ends` that is outside all brackets."""
        taken, depth = [], 0
        while depth or self._peek() not in ends:
            if not self._peek() or (not depth and self._peek() in ("}", "]", ")")):
                raise self._error(" or ".join(map(repr, ends)))
            taken.append(self._take())
            depth += (taken[-1] in ("{", "[", "(")) - (taken[-1] in ("}", "]", ")"))
        return taken

    def _name(self) -> str:
        parts = [self._take()]
        while self._peek() and (parts[-1].endswith(".") or self._peek().startswith(".")):
            parts.append(self._take())
        if not _NAME.fullmatch(name := "".join(parts)):
            self._at -= len(parts)
            raise self._error("a name")
        return name

    def _integer(self) -> int:
        sign = -1 if self._skip("-") else 1
        if _INTEGER.fullmatch(text := self._peek().lower()):
            number = sign * int(text, 16 if "x" in text else 8 if text.startswith("0") else 10)
            if -(2**31) <= number < 2**31:
                self._take()
                return number
        raise self._error("a number")

    def _string(self) -> str:
        text = self._peek()
        if len(text) < 2 or text[0] not in "\"'" or text[-1] != text[0] or not text.isprintable():
            raise self._error("text in quotes")
        return self._take()[1:-1]

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens[self._at + ahead][0] if self._at + ahead < len(self._tokens) else ""

    def _take(self) -> str:
        token = self._peek()
        self._at += 1
        return token

    def _skip(self, *tokens: str) -> bool:
        if found := all(self._peek(ahead) == token for ahead, token in enumerate(tokens)):
            self._at += len(tokens)
        return found

    def _expect(self, token: str) -> None:
        if not self._skip(token):
            raise self._error(repr(token))

    def _error(self, expected: str) -> ProtoSyntaxError:
        found = repr(self._peek()[:40]) if self._peek() else "the end"
        line = 1 + self._text.count("\n", 0, self._tokens[self._at][1] if self._peek() else len(self._text))
        return ProtoSyntaxError(f"line {line} has {found} in place of {expected}")


def _set_type(field: Any, kind: str) -> None:
    if kind in _SCALARS:
        field.type = _SCALARS[kind]
    else:
        field.type_name = kind
