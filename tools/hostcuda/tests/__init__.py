"""hostcuda's own tests: results agree with NumPy, counts are right, and every check can fire."""

import hostcuda

hostcuda.install()
