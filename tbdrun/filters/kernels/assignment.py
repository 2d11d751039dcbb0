"""The sparse linear assignment problem, by shortest augmenting paths.

See Jonker and Volgenant, "A shortest augmenting path algorithm for dense and sparse linear assignment problems", 1987.
SciPy's solver gives the same answer, but setting up its sparse matrix costs more than a whole frame of a tracker.
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel

NONE = -1


@kernel
def best_assignment(columns: Array, benefits: Array, count: int) -> Array:
    """Return each row's choice (rows,) in the assignment of the largest total benefit, or NONE for a benefit of 0.

    A row chooses one of its `columns` (rows, choices), of which there are `count` in all. NONE marks an unused place.
    """
    rows, places = columns.shape
    choices = np.full(rows, NONE)
    # Each row also has a column of its own, for no choice.
    prices = np.zeros(count + rows)
    owners = np.full(count + rows, NONE)
    distances = np.full(count + rows, np.inf)
    steps = np.empty((count + rows, 2), np.int64)  # the row and the choice by which a column was reached
    reached = np.empty(count + rows, np.int64)  # the settled columns come first
    is_settled = np.zeros(count + rows, np.bool_)
    for first in range(rows):
        row = first
        so_far = 0.0
        reached_count = settled_count = 0
        while row != NONE:  # Dijkstra's search for the nearest column with no owner
            for choice in range(NONE, places):
                column = count + row if choice == NONE else columns[row, choice]
                if column == NONE or is_settled[column]:
                    continue
                distance = so_far + prices[column] - (0.0 if choice == NONE else benefits[row, choice])
                if distance < distances[column]:
                    if distances[column] == np.inf:
                        reached[reached_count] = column
                        reached_count += 1
                    distances[column] = distance
                    steps[column, 0] = row
                    steps[column, 1] = choice
            for i in range(settled_count + 1, reached_count):
                if distances[reached[i]] < distances[reached[settled_count]]:
                    reached[i], reached[settled_count] = reached[settled_count], reached[i]
            column = reached[settled_count]
            settled_count += 1
            is_settled[column] = True
            row = owners[column]
            if row != NONE:
                so_far = distances[column] - prices[column] + benefits[row, choices[row]]
        length = distances[column]
        for i in range(reached_count):
            if i < settled_count:
                prices[reached[i]] += length - distances[reached[i]]
            distances[reached[i]] = np.inf
            is_settled[reached[i]] = False
        while row != first:  # each row on the path moves on to the next column
            row = owners[column] = steps[column, 0]
            choice = steps[column, 1]
            column = columns[row, choices[row]]
            choices[row] = choice
    return choices
