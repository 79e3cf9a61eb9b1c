"""The kinds of step, and the layout of the two tables that the machine reads."""

from enum import IntEnum


class Code(IntEnum):
    """What a step does to its operands a, b and c."""

    # Entry by entry. An operand has the result's size, or size 1.
    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    SWITCH = 4  # b if a else c
    MAXIMUM = 5
    ABSOLUTE = 6
    SQRT = 7
    EXP = 8
    LOG = 9
    LOG1P = 10
    SIGMOID = 11
    SOFTPLUS = 12
    BELOW = 13  # a < b
    AT_MOST = 14  # a <= b

    # Whole arrays.
    ERFCX = 20
    SUM = 21
    GATHER = 22  # a[b], for constant positions b
    SCATTER = 23  # add each entry of a at the constant position b
    LOOK_UP = 24  # a[b], for a constant table a
    COUNT_BELOW = 25  # how many in each row of the sorted constant b are below that entry of a
    RUNNING_SUM = 26  # along the middle one of a's three axes
    MATRIX_VECTOR = 27  # a @ b, for a constant matrix a
    VECTOR_MATRIX = 28  # b @ a, for the same
    MATRIX_MATRIX = 29

    # Solves. The last operands are room for the derivatives.
    REGRESSION = 30
    LOG_RATIO = 31


LAST_BY_ENTRY = Code.AT_MOST.value
WITHOUT_DERIVATIVE = Code.BELOW, Code.AT_MOST, Code.LOOK_UP, Code.COUNT_BELOW

# The columns of the table of arrays. The first two are addresses, and the second may be 0.
VALUES, ADJOINTS, SIZE, SHAPE = range(4)
MOST_AXES = 4

# The columns of the table of steps. The result and the operands are rows of the other table.
CODE, FORM, CHARGED, RESULT, OPERANDS = range(5)
MOST_OPERANDS = 12

# The columns of a workspace's row. It has three addresses, each followed by its lengths.
STEPS, ARRAYS, ALL_ADJOINTS = 0, 3, 6
WORKSPACE_COLUMNS = 8
