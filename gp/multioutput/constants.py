"""The reduced basis's empirical constants, with their reasons.

A saved surrogate holds all that its predictions take from them, so a change here cannot alter it.
"""

# Warps
POWERS = (1.0, 0.5, 0.0)  # the identity first; with so few, curves share warps and components
POWER_PENALTY = 0.25  # a curve leaves the common power only if its error falls by about a fifth
MAX_WARP_ERROR_RATIO = 1.2  # of a whole curve's leave-one-out RMS error, warped over unwarped
WARP_MARGINS = (8.0, 1.5)  # e-folds below and above the runs, beyond which a warp is linear
MIN_ERROR_FRACTION = 1e-3  # of their root mean square; smaller errors do not affect the choice

# The pilot
MAX_PILOT_RUNS = 256  # of a task, which fit it; this bounds the time
MIN_COMPLETE_FRACTION = 0.8  # it takes as many outputs as keep this fraction of the runs complete
PILOT_BLOCK_SIZE = 1024  # runs in one dense factorisation
PILOT_JITTER = 1e-9  # keeps its covariance invertible
IMPUTATION_RIDGES = (1.0, 0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-3)  # its weight in each iteration

# Components and their groups
MAX_COMPONENTS = 256  # bounds the memory
RANK_TOLERANCE = 1e-15  # of the largest variance; a smaller component is rounding error
MIN_SPLIT_FRACTION = 1e-11  # of the variance; in a smaller group, rounding could change a regime
MAX_GROUP_START = 32  # the groups grow geometrically up to this component
GROUP_RANGE = (4, 10)  # of the number of groups
GROUP_RUN_BUDGET = 5120  # groups times runs, which bounds a fit's time
TAIL_FRACTION = 0.02  # of the squared error so far; components with less form the last group
MAX_KERNEL_RUNS = 1024  # of all tasks, which fit a group's kernel; predictions use every run

# Noise
MAX_NOISE_RATIO = 30.0  # to the median given variance; a noisier run is left out of kernel fits
MAX_NOISE_RUNS = 512  # which fit the factors on the learned noise and on the given errors
NOISE_PRIOR = ((-2.0, 3.0), (0.0, 1.0))  # mean and sd of their logs; given errors should be right

# The scale of the variances
PRIOR_RUNS = 2.0  # the weight of the diagonal, which keeps the errors' covariance positive definite
MIN_QUANTILE_RUNS = 128  # fewer do not determine a 95% quantile
MAX_QUANTILE_OUTPUTS = 256  # over which it is taken
WIDTH_RANGE = (0.8, 1.25)  # of its factor, so that the variance stays near the mean squared error
MAX_INFLATION = 4.0  # an imputed entry has no residual, so a variance grows by runs over entries

QUADRATURE_SHAPE = (8, 1024)  # replicates, and nodes in each
