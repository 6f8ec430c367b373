"""When rounding has spoilt a Cholesky factor, and what becomes of a move that needed it.

A pivot is what elimination leaves of a sum of squares, and it carries that sum's rounding. Where a
prior is so wide that its precision is smaller than this, the pivot is noise. The factor has then
*failed*: its evidence is NaN, which no move accepts, and a draw from it leaves the coordinates
where they are. Failure depends on the scales and not on the coordinates, so both are exact.
"""

LEAST_PIVOT = 1e-14
"""The share of its sum of squares that a squared pivot must keep."""
