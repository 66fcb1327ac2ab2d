"""Compiles Protobuf files as registries and users give them, and finds their messages."""

import base64
import binascii
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.message import DecodeError

from .protobuf import ProtobufSchema

_MAIN = "registered.proto"
# Confluent's serializers take these for granted, and never register them. The names and numbers are Confluent's.
_CONFLUENT = {
    "confluent/meta.proto": """package confluent; import "google/protobuf/descriptor.proto";
        message Rule { string name = 1; string doc = 2; string expr = 3; string sql = 4; }
        message Meta {
            string doc = 1; map<string, string> params = 2; repeated string tags = 3; repeated Rule rules = 4;
        }"""
    + "".join(
        f"extend google.protobuf.{kind.title().replace('_', '')}Options {{ Meta {kind}_meta = 1088; }}"
        for kind in ("file", "message", "field", "enum", "enum_value")
    ),
    "confluent/type/decimal.proto": """package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/type/variant.proto": "package confluent.type; message Variant { bytes metadata = 1; bytes value = 2; }",
    "confluent/types/decimal.proto": 'import public "confluent/type/decimal.proto";',
}
# A registry may spell out a map's entry as a message, which protoc refuses. So an option that has no effect stands in
# while it compiles. That also marks the entry as one which Confluent's indexes count.
_SPELLED_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\b")
_COUNTED = "no_standard_descriptor_accessor"


class ProtoFile:
    """The last of these files is the one meant. The constructors raise ValueError."""

    def __init__(self, files: Sequence[Any]) -> None:
        for message in (message for file in files for _, message in _messages(file.message_type, "")):
            if getattr(message.options, _COUNTED) and [field.name for field in message.field] == ["key", "value"]:
                message.options.map_entry = True
        try:
            self._files, self._pool, self._proto = files, _pool_of(files), files[-1]
        except (TypeError, IndexError) as error:
            raise ValueError(f"its descriptors do not fit together ({error}); protoc needs --include_imports") from None
        self._schemas: dict[str, ProtobufSchema] = {}
        # That of --schema-file, which stands for any that a record names.
        self._only: ProtobufSchema | None = None

    @classmethod
    def registered(cls, text: str, references: dict[str, str]) -> "ProtoFile":
        """A registry gives each file as text, or as a descriptor in base64."""
        with tempfile.TemporaryDirectory(prefix="spacefluid-") as scratch:
            known: dict[str, Any] = {}
            for name, source in (*references.items(), (_MAIN, text)):
                if PurePosixPath(name).is_absolute() or ".." in name or name.startswith(("-", "@")):
                    raise ValueError(f"it imports {name!r}, which is no relative path")
                if file := _from_base64(source):
                    file.name = name
                    for needed in file.dependency:
                        known |= {} if needed in known else _compiled(needed, [], known)
                    for _, message in _messages(file.message_type, ""):
                        if message.options.map_entry:
                            setattr(message.options, _COUNTED, True)
                    known[name] = file
                else:
                    _write(Path(scratch, name), _SPELLED_ENTRY.sub(f"option {_COUNTED} = true", source))
                    known |= _compiled(name, [Path(scratch)], known)
            return cls(list(known.values()))

    @classmethod
    def stored(cls, path: Path, message: str | None) -> "ProtoFile":
        """Without a name, the message is the one that no other holds."""
        if path.suffix.lower() == ".proto":
            # Imports are written from the root of a tree of files, which may be any folder above.
            file = cls(list(_compiled(path.name, path.resolve().parents, {}).values()))
        else:
            try:
                file = cls(descriptor_pb2.FileDescriptorSet.FromString(path.read_bytes()).file)
            except DecodeError:
                raise ValueError("it is neither .avsc, nor .proto, nor a descriptor set from protoc") from None
        outermost = file._pool.FindFileByName(file._proto.name).message_types_by_name
        held = {field.message_type for own in outermost.values() for field in own.fields if field.message_type != own}
        free = [name for name, own in outermost.items() if own not in held]
        file._only = file.called((message or (free[0] if len(free) == 1 else "")).encode())
        if not file._only:
            raise ValueError(f"--schema-message must name one of its messages: {', '.join(outermost)}")
        return file

    def at(self, indexes: Sequence[int]) -> ProtobufSchema | None:
        """The message at these places, from the outermost in."""
        if self._only:
            return self._only
        names, messages = [], self._proto.message_type
        for index in indexes:
            # Java counts the messages of the text. Where that leads nowhere, the index came from a descriptor.
            written = [one for one in messages if getattr(one.options, _COUNTED) or not one.options.map_entry]
            messages = written if index < len(written) else messages
            if not 0 <= index < len(messages):
                return None
            names, messages = [*names, messages[index].name], messages[index].nested_type
        return self.called(".".join(names).encode())

    def called(self, name: bytes) -> ProtobufSchema | None:
        """By its name within the package, its full name, or the last part alone, which is what Apicurio writes."""
        text = name.decode(errors="replace")
        if not text.replace(".", "_").isidentifier():
            return None
        nested = (full for full, own in _messages(self._proto.message_type, self._proto.package) if own.name == text)
        for full_name in (f"{self._proto.package}.{text}".lstrip("."), text.lstrip("."), *nested):
            with suppress(KeyError):
                message = self._pool.FindMessageTypeByName(full_name)
                if not self._only and full_name not in self._schemas:
                    plain = self._without_editions and self._without_editions.FindMessageTypeByName(full_name)
                    self._schemas[full_name] = ProtobufSchema(message, plain)
                return self._only or self._schemas[full_name]
        return None

    @cached_property
    def _without_editions(self) -> Any:
        """The same messages in proto3, since ptars panics on editions. None where proto3 cannot express them."""
        files = [descriptor_pb2.FileDescriptorProto.FromString(file.SerializeToString()) for file in self._files]
        for file in (file for file in files if file.syntax == "editions"):
            file.syntax = "proto3"
            for part in ("edition", "options", "extension", "service", "option_dependency"):
                file.ClearField(part)  # pyright: ignore[reportArgumentType]
            for enum in file.enum_type:
                _drop_features(enum)
            for full_name, message in _messages(file.message_type, file.package):
                _as_proto3(message, self._pool.FindMessageTypeByName(full_name))
        with suppress(TypeError):
            return _pool_of(files)
        return None


def _as_proto3(message: Any, resolved: Any) -> None:
    for part in (message, *message.field, *message.oneof_decl, *message.enum_type):
        _drop_features(part)
    for field in message.field:
        is_alone = not field.HasField("oneof_index") and field.type != field.TYPE_MESSAGE
        if is_alone and resolved.fields_by_name[field.name].has_presence and not message.options.map_entry:
            field.proto3_optional, field.oneof_index = True, len(message.oneof_decl)
            message.oneof_decl.add(name=f"__{field.name}")


def _drop_features(part: Any) -> None:
    if part.HasField("options"):
        part.options.ClearField("features")


def _messages(messages: Sequence[Any], scope: str) -> Iterator[tuple[str, Any]]:
    for message in messages:
        yield (full_name := f"{scope}.{message.name}".lstrip(".")), message
        yield from _messages(message.nested_type, full_name)


def _pool_of(files: Sequence[Any]) -> Any:
    pool = descriptor_pool.DescriptorPool()
    for file in files:
        pool.Add(file)
    return pool


def _from_base64(source: str) -> Any:
    with suppress(binascii.Error, DecodeError, ValueError):
        return descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(source, validate=True))
    return None


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")


def _compiled(name: str, folders: Sequence[Path], known: dict[str, Any]) -> dict[str, Any]:
    """The file and all that it imports, by name. protoc runs apart, since it prints its errors."""
    common = find_spec("google.type.latlng_pb2")
    folders = [*folders, *(Path(common.origin).parents[2:3] if common and common.origin else ())]
    with tempfile.TemporaryDirectory(prefix="spacefluid-") as scratch:
        given, made = Path(scratch, "given"), Path(scratch, "made")
        given.write_bytes(descriptor_pb2.FileDescriptorSet(file=known.values()).SerializeToString())
        for path in _CONFLUENT.keys() - known.keys():
            _write(Path(scratch, path), f'syntax = "proto3"; {_CONFLUENT[path]}')
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", *(f"-I{folder}" for folder in (*folders, scratch))]
        command += [f"--descriptor_set_in={given}", "--include_imports", f"--descriptor_set_out={made}", name]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise ValueError(done.stderr.strip().partition("\n")[0].rstrip("."))
        return {file.name: file for file in descriptor_pb2.FileDescriptorSet.FromString(made.read_bytes()).file}
