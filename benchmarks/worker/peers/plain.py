"""A loop over orjson and datasketches that publishes nothing. Prints its counts at the end."""

import gc
import json

from orjson import loads
from sketch_table import SketchTable
from task import batches

gc.freeze()
table = SketchTable()
for messages in batches():
    table.update(map(loads, [message.value() for message in messages]))
print(json.dumps([[start, endpoint, cell[0].n] for (start, endpoint), cell in table.cells.items()]))
