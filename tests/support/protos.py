"""A Protobuf schema with an import, a nested message and well-known types."""

from importlib.resources import files
from pathlib import Path

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.type import date_pb2
from grpc_tools import protoc

INCLUDES = [files("grpc_tools") / "_proto", Path(date_pb2.__file__).parents[2]]

FILES = {
    "place.proto": 'syntax = "proto3"; package shop; message Place { string city = 1; }',
    "order.proto": """syntax = "proto3"; package shop;
        import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto"; import "place.proto";
        message Other { message Inner { int32 amount = 1; } }
        message Order {
          enum State { NEW = 0; PAID = 1; }
          int64 amount = 1; State state = 2; google.protobuf.Timestamp at = 3; Place place = 4;
          google.protobuf.DoubleValue tip = 5; repeated string tags = 6; map<int32, Place> stops = 7;
          oneof payer { string card = 8; string account = 9; }
        }""",
}


def compiled(path):
    """The descriptor set that protoc itself makes of a file, as a pool. It is also left beside the file, as .desc."""
    output = path.with_suffix(".desc")
    flags = [f"-I{folder}" for folder in (path.parent, *INCLUDES)]
    assert protoc.main(["protoc", *flags, "--include_imports", f"--descriptor_set_out={output}", str(path)]) == 0
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString(output.read_bytes()).file:
        pool.Add(file)
    return pool


def message_classes(folder, texts=FILES):
    """Writes the .proto files, and returns a function from the name of a message in the package `shop` to its class."""
    for name, text in texts.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    pool = compiled(path)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(f"shop.{name}"))
