"""Reads and parses summaries, with the JSON library that its second argument names."""

import sys
from importlib import import_module

from task import batches

loads = import_module(sys.argv[2]).loads
print(f'{{"count": {sum(loads(message.value())["count"] for messages in batches() for message in messages)}}}')
