"""For pvpython. Opens files as File > Open does, and saves what ParaView integrates over them.

Arguments: the JSON file to write, then the files to open.
"""

import json
import sys
from pathlib import Path

from paraview import simple


def arrays(data):
    found = (data.GetArray(number) for number in range(data.GetNumberOfArrays()))
    return {array.GetName(): array.GetTuple(0)[0] for array in found}


def frames(path):
    reader = simple.OpenDataFile(path)
    integrals = simple.IntegrateVariables(Input=reader)
    for time in reader.TimestepValues:
        integrals.UpdatePipeline(time)
        result = integrals.GetClientSideObject().GetOutputDataObject(0)
        grid = reader.GetClientSideObject().GetOutputDataObject(0).GetClassName()
        yield (
            {"t": time, "grid": grid} | arrays(result.GetPointData()) | arrays(result.GetCellData())
        )


Path(sys.argv[1]).write_text(json.dumps({path: list(frames(path)) for path in sys.argv[2:]}))
