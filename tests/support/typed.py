"""Writes Avro and Protobuf as producers do, with the formats' own libraries."""

import io
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import fastavro
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

TIMESTAMP = {"type": "long", "logicalType": "timestamp-millis"}
PROTO = """syntax = "proto3";
package air;
import "google/protobuf/timestamp.proto";
message Reading { string device_id = 1; google.protobuf.Timestamp time = 2; optional double value = 3; }
"""


def record(name="Reading", /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


AVRO = record(device_id="string", time=TIMESTAMP, value=["null", "double"])


def header(schema_id, places=b""):
    """Protobuf has its message's places too: b"\\0" for the first."""
    return b"\0" + schema_id.to_bytes(4) + places


def avro_bodies(schema, documents):
    parsed, bodies = fastavro.parse_schema(schema), []
    for document in documents:
        fastavro.schemaless_writer(stream := io.BytesIO(), parsed, document)
        bodies.append(stream.getvalue())
    return bodies


@cache
def descriptor_set(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sent.proto").write_text(text)
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--include_imports", "-osent.desc", "sent.proto"]
        subprocess.run(protoc, cwd=folder, check=True)
        return descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "sent.desc").read_bytes())


def proto_class(text, name):
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_set(text).file:
        pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def proto_bodies(text, name, documents):
    kind = proto_class(text, name)
    return [kind(**document).SerializeToString() for document in documents]
