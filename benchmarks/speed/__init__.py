"""koopmesh's speed and scale, measured beside its peers. docs/performance.md holds the results."""

import os

# As in an agent, and for the peers alike. BLAS reads these when numpy loads.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
