"""Either kind of system. `Ring` and `Classes` answer the same questions under the same names."""

from polopt.arrays.classes import Classes
from polopt.arrays.ring import Ring

System = Ring | Classes
