"""A basis and some functions in its span as records, which any number of ranks can read."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ...support.archive import Archive, Record
from ...support.parallel import look_up, positions, shared_errors
from .basis import Basis, LocalBasis


def basis_records(
    name: str, basis: Basis, C: np.ndarray | scipy.sparse.csr_array, keys: np.ndarray
) -> list[Record]:
    """This rank's records of Q and of the functions Q C. `keys` names the local dofs."""
    parts, records = basis.parts, []
    for part in parts.own:
        columns = basis.columns[part]
        own = scipy.sparse.csr_array(C[columns[columns < C.shape[0]]])
        own.resize(len(columns), C.shape[1])
        functions = np.unique(own.indices)
        arrays = {"keys": keys[basis.rows[part]], "vectors": basis.vectors[part]}
        arrays |= {"functions": functions, "coefficients": own[:, functions].toarray()}
        records.append(Record(f"{name} {parts.block[part]}", arrays))
    ours = np.flatnonzero(parts.rank[basis.of_row] == parts.comm.rank)
    return [*records, Record(name, {"keys": keys[ours], "values": parts.block[basis.of_row[ours]]})]


def stored_blocks(archive: Archive, name: str, keys: np.ndarray) -> np.ndarray:
    """The block under which each of some dofs was stored."""
    return look_up(archive.comm, *archive.table(name), keys)[0].astype(np.int64)


def stored_functions(
    archive: Archive, name: str, basis: Basis, keys: np.ndarray
) -> Iterator[tuple[int, LocalBasis]]:
    """What was stored, on this rank's parts of a basis whose parts may be cut otherwise."""
    blocks, sources = stored_blocks(archive, name, keys), []
    with shared_errors(archive.comm):
        for part in basis.parts.own:
            rows = basis.rows[part]
            for block in np.unique(blocks[rows]).tolist():
                for record in archive.read(f"{name} {block}"):
                    places, found = positions(record["keys"], keys[rows])
                    if found.any():
                        vectors = record["vectors"][places] * found[:, None]
                        sources.append(
                            (part, LocalBasis(vectors, record["functions"], record["coefficients"]))
                        )
    return (sources.pop() for _ in range(len(sources)))
