"""How a geometry reaches the kernels that follow rays: as `frames`, `beam` and `corner`, and their indices."""

Z, Y, X = range(3)

Point = tuple[float, float, float]  # or a direction: (z, y, x), in voxels
Corner = tuple[int, ...]  # the (z, y, x) index of a slab's first voxel in the whole volume
Shape = tuple[int, ...]
Span = tuple[int, int]  # a start and a stop, as `range` takes them

# `frames` are those of `Grid.frames`: frames[view, vector, axis], in voxels. These are the four vectors.
SOURCE = 0  # or, for parallel rays, their direction
FIRST_PIXEL = 1  # row 0 and column 0
COLUMN_STEP = 2
ROW_STEP = 3

# `beam` holds floats only, flags too, so that Numba sees a tuple of one type. These are its items.
Beam = tuple[float, ...]
IS_CONE = 0
IS_UPRIGHT = 1  # a circular scan about z, whose rays never step along z
POWER = 2  # what every entry is raised to
VOXEL_Z = 3
VOXEL_Y = 4
VOXEL_X = 5
SOURCE_TO_AXIS = 6  # given to FDK only
