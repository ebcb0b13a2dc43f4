import sys

import numpy as np

import gpuproj

job = np.load(sys.argv[1])
np.save(sys.argv[2], gpuproj.solve_lsq(job["A"], job["Z"], total=job.get("total")).x)
