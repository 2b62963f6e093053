"""The cost of just reading the topic. Prints the records and bytes that it read."""

from task import batches

records = size = 0
for messages in batches():
    records += len(messages)
    size += sum(map(len, [message.value() for message in messages]))
print([records, size])
