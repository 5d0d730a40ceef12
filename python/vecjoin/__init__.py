"""Find every pair of similar vectors in data larger than memory.

>>> import numpy, vecjoin
>>> vecjoin.self_join(numpy.array([[0, 0], [3, 4], [9, 9]]), 5).to_arrow().to_pylist()
[{'left_rowid': 0, 'right_rowid': 1, 'distance': 5.0}]
"""

from ._functions import dedup, groups, join, knn_join, knn_self_join, neighbor_count, read_vectors, self_join, threshold
from ._native import VERSION as __version__
from ._report import Report, report
from ._result import Result, SkippedRowsWarning
from ._session import Session

__all__ = [
    "Report",
    "Result",
    "Session",
    "SkippedRowsWarning",
    "__version__",
    "dedup",
    "groups",
    "join",
    "knn_join",
    "knn_self_join",
    "neighbor_count",
    "read_vectors",
    "report",
    "self_join",
    "threshold",
]
