"""Turn a formula and a table into matrices, with one mask for incomplete rows."""

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from ..data.checks import name_rows
from .syntax import Parts
from .tables import Columns, Table


@dataclass
class Matrix:
    """A model matrix with its columns' names, and the recipe that makes it from new data."""

    values: np.ndarray
    spec: ModelSpec

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return list(self.spec.column_names)


class Terms:
    """The arrays that a formula describes. `kept` flags the table's rows that they hold."""

    def __init__(
        self, parts: Parts, data: Table, labels: Sequence[str], context: Mapping[str, object]
    ) -> None:
        self.parts, self._context = parts, context
        sides = {"response": f"0 + {parts.response}", "covariates": parts.exogenous}
        if parts.instruments:
            sides["covariates"] += f" + {parts.endogenous}"
            sides["instruments"] = f"{parts.exogenous} + {parts.instruments}"
        if parts.offsets:
            sides["offset"] = f"0 + I({' + '.join(parts.offsets)})"
        try:
            formulas = {name: Formula(text) for name, text in sides.items()}
        except (FormulaicError, SyntaxError) as error:
            raise ValueError(
                f"Cannot read the formula. Put backticks around a name with spaces.\n{error}"
            ) from None
        self._variables = {name: self._variables_of(x, data) for name, x in formulas.items()}
        columns = Columns(
            data,
            dict.fromkeys([*(x for names in self._variables.values() for x in names), *labels]),
        )
        self.kept = columns.complete.copy()
        self.matrices, frame = self._materialize(formulas, columns)
        undefined = np.any([np.isnan(x.values).any(axis=1) for x in self.matrices.values()], axis=0)
        if undefined.any():  # a transform made them, as a lag or the log of a negative does
            self.kept[np.flatnonzero(self.kept)[undefined]] = False
            if self.kept.any():
                self.matrices = {
                    k: Matrix(x.values[~undefined], x.spec) for k, x in self.matrices.items()
                }
                frame = frame[~undefined]
        self._check()
        self.labels = {
            name: pd.Categorical(frame[name]).remove_unused_categories() for name in labels
        }

    def for_new(self, data: Table) -> dict[str, np.ndarray]:
        """Return the covariates and any offset for other rows."""
        specs = {
            name: x.spec for name, x in self.matrices.items() if name in ("covariates", "offset")
        }
        columns = Columns(data, dict.fromkeys(x for name in specs for x in self._variables[name]))
        if not columns.complete.all():
            raise ValueError(
                f"The new data has missing values in {name_rows(~columns.complete)}. Fill or drop "
                "them."
            )
        frame = columns.frame(columns.complete)
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            try:
                return {name: self._evaluate(spec, frame).values for name, spec in specs.items()}
            except DataMismatchWarning as warning:
                levels = re.search(r"\{.*\}", str(warning))
                raise ValueError(
                    "The new data has a level that the model has not seen: "
                    f"{levels[0] if levels else warning}. A fixed term has no coefficient for it. "
                    "Drop those rows, or pool with (1 | group)."
                ) from None

    def _variables_of(self, formula: Formula, data: Table) -> list[str]:
        """List the columns that a formula uses, and the names that must be mistyped columns."""
        known, names = {*self._context, *TRANSFORMS}, []
        for factor in dict.fromkeys(factor for term in formula for factor in term.factors):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                names += [x for x in _names_in(factor.expr) if x in data.columns or x not in known]
        return names

    def _materialize(
        self, formulas: dict[str, Formula], columns: Columns
    ) -> tuple[dict[str, Matrix], pd.DataFrame]:
        if not self.kept.any():
            raise ValueError(
                "No row of the data is complete. Check the columns for missing values."
            )
        frame = columns.frame(self.kept)
        for name in self._variables["covariates"]:
            dates = isinstance(frame[name].dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(
                frame[name].cat.categories
            ).startswith(("date", "timedelta"))
            if dates and not re.search(rf"C\(`?{re.escape(name)}\b", self.parts.exogenous):
                raise ValueError(
                    f"'{name}' holds dates. Convert it to a number, such as days, or write "
                    f"C({name}) for a term per date."
                )
        return {name: self._evaluate(formula, frame) for name, formula in formulas.items()}, frame

    def _evaluate(self, recipe: Formula | ModelSpec, frame: pd.DataFrame) -> Matrix:
        try:
            with np.errstate(all="ignore"):
                matrix = recipe.get_model_matrix(
                    frame, context=self._context, output="numpy", na_action="ignore"
                )
        except FormulaicError as error:
            raise ValueError(f"Cannot evaluate the formula: {error}") from None
        return Matrix(np.asarray(matrix.__wrapped__, dtype=float), matrix.model_spec)

    def _check(self) -> None:
        if not self.kept.any():
            raise ValueError(
                "The formula's terms are undefined in every row. Check its transforms."
            )
        response = self.matrices["response"]
        if any(kind.value == "categorical" for kind, _ in response.spec.encoder_state.values()):
            raise ValueError(
                f"The response '{self.parts.response}' is text or categorical, but it must be "
                "numeric. "
                'For a binary outcome, write it as in I(answer == "yes").'
            )
        if response.values.shape[1] != 1:
            raise ValueError(
                f"The response must be one column, not {response.names}. Wrap arithmetic in I(...)."
            )
        for matrix in self.matrices.values():
            if (infinite := np.isinf(matrix.values)).any():
                rows = np.zeros(len(self.kept), bool)
                rows[self.kept] = infinite.any(axis=1)
                raise ValueError(
                    f"'{matrix.names[infinite.any(axis=0).argmax()]}' is infinite in "
                    f"{name_rows(rows)}, as the log of 0 is. Drop those rows, or use another "
                    "transform."
                )


def _names_in(code: str) -> list[str]:
    """List the variables in a Python expression, with those in backticks or Q(...)."""
    quoted = r"`([^`]+)`|\bQ\([\"'](.+?)[\"']\)"
    tree = ast.parse(re.sub(quoted, "(0)", code).strip(), mode="eval")
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    plain = [
        node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called
    ]
    return [a or b for a, b in re.findall(quoted, code)] + plain
