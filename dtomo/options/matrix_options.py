"""The options that say how an explicit matrix is read and cut, and what its rows and columns mean."""

from typing import TYPE_CHECKING, Annotated, TypedDict

from dtomo.options import parsers
from dtomo.options.option import Flag, Option, at_least

if TYPE_CHECKING:
    from dtomo.array_types import ShapeLike


class RowOptions(TypedDict, total=False):
    block_rows: Annotated[int | None, Option("Rows in a block of the matrix.", check=at_least(1))]
    rays_per_view: Annotated[
        int | None,
        Option("Rows in a view. It lets the noise be read, and subsets be made of views.", check=at_least(1)),
    ]


class MatrixOptions(RowOptions, total=False):
    image_shape: Annotated["ShapeLike | None", Option("The shape of x as an image.", flag=Flag("Y,X", parsers.shape))]
    block_columns: Annotated[int | None, Option("Columns in a block of the matrix.", check=at_least(1), flag=None)]
    shape: Annotated["ShapeLike | None", Option("The rows and columns of a matrix that a function builds.", flag=None)]
    variable: Annotated[str | None, Option("The matrix's name, in a file that holds several.", flag=None)]
