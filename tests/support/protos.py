"""A Protobuf schema with an import, a nested message and well-known types."""

from ksketch.decoding.protobuf import _compile, _pool, descriptor_pb2, message_factory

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


def message_classes(folder):
    """Writes the .proto files, and returns a function from a message's name to its class."""
    for name, text in FILES.items():
        (folder / name).write_text(text)
    files = descriptor_pb2.FileDescriptorSet.FromString(_compile(folder / "order.proto")).file
    pool = _pool({file.name: file for file in files})
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(f"shop.{name}"))
