"""Every empirical constant of the smooth model, with its reason.

They were tuned on the problems of `python -m experiments real` and `accuracy`. Most affect only
fitting, whose result is saved. A loaded model still uses DENSE_RUNS, the degree limits and the
lookahead constants, so those can change a saved model. Penalties are negative log probabilities
unless stated otherwise, and errors are relative to the output's standard deviation (sd).
"""

# Normal priors: the mean, the sd of an effect that all inputs share, and each input's separate sd.
PRIORS = {
    "product_length": (0.9, 0.7, 1.1),  # about an input's range, and one may be far from that
    "product_share": (-1.0, 1.5, 2.2),  # most variance is in low-order interactions
    "product_smoothness": (1.3, 0.8, 0.4),  # about a Matern 7/2, and similar among the inputs
    "product_amplitude": (0.7, 0.0, 1.5),  # a process's sd exceeds its sd within the cube
    "radial_length": (0.9, 0.7, 1.4),  # wider, since only the length scale can disable an input
    "radial_smoothness": (1.1, 0.0, 0.7),  # a little rougher, for the oblique detail
    "radial_amplitude": (0.7, 0.0, 1.5),
    "rough_length": (1.4, 0.7, 1.0),  # longer, since its short levels model the detail
    "rough_amplitude": (0.7, 0.0, 1.5),
    "bend": (0.0, 0.0, 0.5),  # a pole is rarely closer to a range than a tenth of its width
    "growth": (0.0, 0.0, 0.15),  # a slope rarely triples across a range for this reason alone
    "noise": (-6.0, 0.0, 3.0),  # mostly none, but noise as large as the signal is two sds away
    "noise_slope": (0.0, 0.0, 1.0),  # noise may change tenfold across an input
    "power": (0.3, 0.0, 0.7),  # between the logarithm and no warp
    "gap": (0.0, 0.0, 1.5),  # the warp's shift is within a few decades of its prior location
    "link": (0.0, 0.0, 1.2),  # with the sinh, a link from -1 to 3 is ordinary
}
# Multiples of log(inputs) to add to the means, so that correlations persist in many inputs.
DIMENSION_SLOPES = {
    "product_length": 0.25,
    "product_share": -0.5,
    "radial_length": 0.5,
    "rough_length": 0.5,
}
DISCREPANCY_PRIOR = (-1.0, 2.0)  # the log amplitudes' mean and sd, in a task that has parents
PARENT_PRIOR_WEIGHT = 0.7  # of the first parent's values, in such a task's prior means
PARENT_POWER_SD = 0.3  # about the parent's power, since a free power overshoots on few runs
LINK_SD = 0.5  # the prior sd with which a link uses up a degree of freedom
BOUND_SDS = 7.0  # each hyperparameter is bounded at this many prior sds from its mean
JITTER = 1e-13  # a fraction of the process variance, just above a factorisation's rounding error
TERM_VARIANCE_RATIO = 1000.0  # prior over posterior variance: nearly flat, yet well conditioned

# Inputs and the output's warp
HEAVY_TAIL_RATIO = 12.0  # in central ranges; a wider unbounded input is mapped to normal scores
POWER_BOUNDS = (-1.0, 1.0)  # other powers gain likelihood by shrinking errors in z, not in y
MAX_POWER = 2.0  # beyond FIT_RUNS, where errors are small; the square of a distance is smooth
MAX_OPPOSITE_SKEW = 1.0  # with more skew towards zero, the shift is put on the other side
PRIOR_GAP_RATIO = 0.1  # the prior gap over the median shifted value, if the shift cannot be 0
MAX_GAP_RATIO = 10.0  # in ranges of the values; a more distant shift would make the warp linear
MAX_TIE_FRACTION = 0.05  # more ties at the extreme value would pull the warp's shift onto them

# Polynomial terms
MAX_DEGREE = 12  # enough for a few periods of a wave; higher degrees oscillate near the bounds
MAX_UNBOUNDED_DEGREE = 4  # higher degrees oscillate in the tails
CANDIDATE_TERMS = 1200  # selection among this many costs about one fit
TERMS_PER_RUN = 0.6  # the length of the forward selection, since true terms may enter late
MAX_TERMS = 96  # further detail is left to the process
TERM_TOLERANCE = 1e-09  # the relative error at which forward selection stops
DEGREE_PENALTY = 0.3  # for each degree above 1, since high degrees fit a digital net by chance
POLYNOMIAL_PENALTY = 4.0  # for having any terms; on 16 runs, spurious terms otherwise win

# Structure search
PILOT_RUNS = 256  # select the structure in about a second; up to twice as many in many inputs
FIT_RUNS = 1024  # refine the hyperparameters, given twice as many runs of each parent
MAX_PARENTS = 3  # more links cannot be learned from few runs
MAX_ACTIVE_INPUTS = 32  # more are screened before they get five hyperparameters each
SCREENING_RATIO = 5.0  # an input passes the screening at this many times the median relevance
MIN_WARP_RUNS = 8  # fewer show no skew, and their leave-one-out errors cannot rank candidates
MIN_SEARCH_RUNS = 12  # fewer cannot distinguish structures; networks need twice as many
MIN_SEPARATE_WARP_RUNS = 32  # with fewer, a task that resembles its parent uses the parent's warp
MIN_KERNEL_SUM_RUNS = 48  # with fewer, the sum of the two smooth forms gains nothing
INPUT_WARP_RUNS = 4  # per input, for each of its bend and growth; fewer overfit
INITIAL_LENGTH_OFFSET = 0.7  # in log length scale, since from long ones detail is fitted as noise
INITIAL_NOISE_FRACTION = 0.02  # of the residual sd
SECOND_FORM_OFFSET = 2.0  # its log amplitude starts this far below the first form's
LINK_RIDGE = 0.02  # keeps the initial links finite when parents are nearly collinear
SHARED_WARP_MARGIN = 16.0  # tasks share a warp below a mean squared difference of 1 + this / n^2
NOISY_FRACTION = 0.2  # a fit is noisy if more of its leave-one-out variance is learned noise
SCORE_TEST_MARGIN = 6.0  # noise depends on an input if its score exceeds 2 log(inputs) + this
MAX_GREEDY_ROUNDS = 3  # of adding polynomial or noise terms; it bounds the time
EXACT_FIT_RMSE = 3e-06  # the leave-one-out error at which the search stops
UNLINKED_PENALTY = 3.0  # tasks are declared because they are related
NONLINEAR_PENALTY = 8.0  # on 16 runs, a non-linear link otherwise wins by chance
MAX_EVIDENCE_GAP = 20.0  # a fit this far behind in log marginal likelihood is dropped
MAX_STEPS = 40  # of one optimisation; three times as many lower the errors by 3%
REFINING_STEPS = 10  # of a refinement, which starts near its optimum
TOLERANCE_FACTOR = 50  # an optimisation stops once two steps gain under this times `tolerance`
REFINING_RUNS = 32  # a refinement multiplies that tolerance by its run count over this
MAX_STEP_SIZE = 1.5  # in any hyperparameter; the average information is inaccurate beyond it

# Rough fits and networks
JUMP_SMOOTHNESS = 0.5  # that of Brownian motion, whose spectrum decays as a jump's does
MAX_ROUGH_ERROR_RATIO = 2.0  # of a rough to a smooth fit; beyond it no networks are trained
FOLD_COUNT = 6  # two networks omit each fold, the minimum that shows their disagreement
WEIGHT_DECAYS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)  # from nearly linear to sharp hinges
NETWORK_STEPS = 20  # for each weight decay
NETWORK_TOLERANCE = 0.005  # training stops when a step gains less than this fraction of the loss
NETWORK_DAMPING = 100.0  # the initial damping over the weight decay
INITIAL_WEIGHT_SD = 0.1  # at which a network is nearly linear
OVERFIT_RATIO = 1.3  # the decay stops falling at this many times the lowest validation error
MIN_RELEVANCE = 0.01  # of the mean relevance, so that a suppressed input can recover
INPUT_SCALE = 0.6  # the mean factor on the coordinates
NETWORK_OPTIMISM = 0.75  # true over validation errors, which come from fewer runs and networks

# Ensemble weights. Halving or doubling the first two changes the errors by a few percent.
EVIDENCE_WEIGHT = 0.3
ERROR_WEIGHT = 0.35
MAX_MEMBERS = 3  # a smooth fit, the baseline and a warped rough fit have different errors
MIN_WEIGHT = 0.1  # a member with less weight is not worth its cost
FALLBACK_MARGIN = 0.75  # the baseline joins noisy or far smoother fits below this error ratio
EXEMPT_ERROR_RATIO = 0.1  # below this ratio to the baseline's error, there is no overshoot penalty
MATERN_SMOOTHNESSES = (1.5, 2.5)  # the two usual ones, between the rough fits and the smooth
MATERN_PENALTY = 0.1  # on their scores, so that they do not displace a more diverse member
POSTERIOR_WEIGHT = 0.5  # in a score, of a posterior sd that exceeds the leave-one-out error
OVERSHOOT_PROBES = 512  # points at which each candidate is compared with the baseline
MIXTURE_RUNS = 2560  # beyond them there is one member, since each needs its own solver

# Outliers
RUNS_PER_OUTLIER = 16  # with fewer, every run is far from what the others predict
MAX_OUTLIERS = 3  # more are a feature of the function
SUSPECT_RATIO = 1.7  # a run with this many times the next largest error is tested by a refit
OUTLIER_RATIO = 4.0  # its error must then be this many times the largest of the others

# Regimes
MAX_SPLITS = 3  # nested: a lower bound, an upper bound and a jump between them
MIN_TIE_RATIO = 3.0  # a constant regime has this many times the runs of a typical value
GAP_NEIGHBOURS = 4  # values on each side of a gap, whose spacing it is compared with
MIN_GAP_SPACINGS = 8.0  # between two regimes; in a smooth output's tail, 1% of gaps are wider
MIN_GAP_FRACTION = 0.1  # of the values' range
REGIME_MARGIN = 1.3  # a split is rejected at this many times a smooth fit's leave-one-out error

# Variance scaling
LEVERAGE_PROBES = 12  # refactorisations that measure the leverage
MAX_LEVERAGE = 0.7  # of one run; beyond it the linearisation fails
LEVERAGE_POWER = 1.6  # 1 in linear regression; this is the slope of the true factor
PRIOR_RUNS = 2.0  # the weight of the model's own variance against the leave-one-out errors
CLUSTER_VARIANCE_RATIO = 0.1  # a clustered run's leave-one-out variance over the median, at most
TAIL_SD_FACTOR = 2.0  # on the posterior sd in the tails, where no run validates the model
MAX_DOUBLING_GAIN = 2.5  # in the fast model's squared error, between the points of its net

# Lookahead
LOOKAHEAD_POINTS = 1024  # new points are conditioned on exactly, and the rest as evenly spread
MAX_DECAY_RATIO = 0.8  # of the variance over a doubling, where the spectrum is extrapolated
ROUGHNESS_RATE = 0.5  # detail that was fitted as noise decays as this power of the run count

# Many runs
DENSE_RUNS = 4608  # the dense solver then takes about two seconds, and 170 MB a matrix
NEIGHBOURHOOD_SIZE = 512  # runs; in seven inputs, smaller neighbourhoods give worse fits
TEST_NEIGHBOURHOODS = 16  # that validate a fit; together they cost less than the fit
HIGH_ERROR_QUANTILE = 0.95  # of the leave-one-out errors: a difficult region, but no outlier
MIN_SIGN_CORRELATION = 0.1  # of neighbours' residuals; about three standard errors for true noise
