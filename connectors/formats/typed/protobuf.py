"""Protobuf: whole batches through ptars, and through Google's library whatever that cannot take."""

import base64
import binascii
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import ptars
import pyarrow as pa
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

_MAIN = "registered.proto"
_COLUMNS = ptars.PtarsConfig(enum_repr="string", timestamp_unit="us")


class ProtobufSchema:
    def __init__(self, message: Any) -> None:
        self._class = message_factory.GetMessageClass(message)
        fields = list(_fields(message, ()))
        self.hides_absence = any(field and _is_bare_number(field) for field in fields)
        self.row_type = None
        if fields and all(fields):
            self._handler = ptars.HandlerPool([message.file], _COLUMNS).get_for_message(message)
            self.row_type = pa.struct(self._handler.schema())

    def rows(self, bodies: pa.Array) -> tuple[pa.Array, NDArray[np.bool_]]:
        return self._handler.array_to_record_batch(bodies).to_struct_array(), np.ones(len(bodies), bool)

    def document(self, body: bytes) -> Any:
        try:
            return json_format.MessageToDict(
                self._class.FromString(body),
                always_print_fields_with_no_presence=True,
                preserving_proto_field_name=True,
            )
        except (DecodeError, json_format.Error, TypeError) as error:
            raise ValueError(str(error)) from None


def _fields(message: Any, within: tuple[str, ...]) -> Iterator[Any]:
    """At every depth, with None where a message holds itself."""
    outer = (*within, message.full_name)
    for field in message.fields:
        inner = field.message_type
        if inner and inner.full_name in outer:
            yield None
        elif inner and not inner.full_name.endswith(("Timestamp", "DoubleValue", "FloatValue")):
            yield from _fields(inner, outer)
        else:
            yield field


def _is_bare_number(field: Any) -> bool:
    return not field.has_presence and field.cpp_type not in (field.CPPTYPE_STRING, field.CPPTYPE_ENUM)


class ProtoFile:
    """The last of these files is the one meant. The constructors raise ValueError."""

    def __init__(self, files: Sequence[Any]) -> None:
        pool = descriptor_pool.DescriptorPool()
        try:
            for file in files:
                pool.Add(file)
            self._pool, self._proto = pool, files[-1]
        except (TypeError, IndexError) as error:
            raise ValueError(f"its descriptors do not fit together ({error}); protoc needs --include_imports") from None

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
                    known[name] = file
                else:
                    (path := Path(scratch, name)).parent.mkdir(parents=True, exist_ok=True)
                    path.write_text(source, "utf-8")
                    known |= _compiled(name, [Path(scratch)], known)
            return cls(list(known.values()))

    @classmethod
    def stored(cls, path: Path) -> "ProtoFile":
        if path.suffix.lower() == ".proto":
            # Imports are written from the root of a tree of files, which may be any folder above.
            return cls(list(_compiled(path.name, path.resolve().parents, {}).values()))
        try:
            return cls(descriptor_pb2.FileDescriptorSet.FromString(path.read_bytes()).file)
        except DecodeError:
            raise ValueError("it is neither .avsc, nor .proto, nor a descriptor set from protoc") from None

    def at(self, indexes: Sequence[int]) -> ProtobufSchema | None:
        """The message at these places, from the outermost in."""
        names, messages = [], self._proto.message_type
        for index in indexes:
            if not 0 <= index < len(messages):
                return None
            names, messages = [*names, messages[index].name], messages[index].nested_type
        return self.named(".".join(names))

    def named(self, name: str | None) -> ProtobufSchema:
        """Without a name, the one message that no other holds."""
        outermost = self._pool.FindFileByName(self._proto.name).message_types_by_name
        held = {
            field.message_type
            for message in outermost.values()
            for field in message.fields
            if field.message_type != message
        }
        free = [own for own, message in outermost.items() if message not in held]
        if wanted := name or (len(free) == 1 and free[0]):
            for full_name in (f"{self._proto.package}.{wanted}", wanted):
                with suppress(KeyError):
                    return ProtobufSchema(self._pool.FindMessageTypeByName(full_name.lstrip(".")))
        raise ValueError(f"--schema-message must name one of its messages: {', '.join(outermost)}")


def _from_base64(source: str) -> Any:
    with suppress(binascii.Error, DecodeError, ValueError):
        return descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(source, validate=True))
    return None


def _compiled(name: str, folders: Sequence[Path], known: dict[str, Any]) -> dict[str, Any]:
    """The file and all that it imports, by name. protoc runs apart, since it prints its errors."""
    common = find_spec("google.type.latlng_pb2")
    folders = [*folders, *(Path(common.origin).parents[2:3] if common and common.origin else ())]
    with tempfile.TemporaryDirectory(prefix="spacefluid-") as scratch:
        given, made = Path(scratch, "given"), Path(scratch, "made")
        given.write_bytes(descriptor_pb2.FileDescriptorSet(file=known.values()).SerializeToString())
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", *(f"-I{folder}" for folder in folders)]
        command += [f"--descriptor_set_in={given}", "--include_imports", f"--descriptor_set_out={made}", name]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise ValueError(done.stderr.strip().partition("\n")[0].rstrip("."))
        return {file.name: file for file in descriptor_pb2.FileDescriptorSet.FromString(made.read_bytes()).file}
