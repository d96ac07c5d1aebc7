"""The adaptive method's tuned constants, in the order of its steps.

Numerical safeguards, whose values do not shape a result, stay beside the code that needs them.
"""

# The search for modes

STENCIL_DROP = 0.5
"""Nats. Stencils are about 0.7 sd wide, so coarse values do not matter, and they train well."""
LONGEST_LOG_STEP, LONGEST_PROBIT_STEP = 5.0, 3.0
"""One step changes a positive parameter at most 150-fold, so no absurd value is asked for."""
FIRST_RADIUS, MOST_STEPS = 0.7, 100
"""Of a trust-region climb. The radius is in units of the first guess at each scale."""
LEVEL = 0.05
"""Nats. A climb ends once its next step promises less, or many steps together have gained less."""
MOST_SCALES = 1 / 3
"""Where more of the parameters than this are positive, they are rates and sizes, not scales."""
BASIN_MARGIN = 2.0
"""Sds beyond the typical radius within which sampling would find any other mode."""
MOST_SHELL_POINTS = 32
"""Around a mode. With many parameters, no affordable number would meet another."""
HINT_FALL, HINTS_FOLLOWED = 0.8, 2
"""A point hints at another mode if it lies less than this share of the way down that a normal
would put it. So many of each kind are followed."""
FIRST_CLIMBS = 2
"""Side by side, where a climb is cheap and there are workers for them."""
FAIR_CLIMBS, FEWEST_FAIR, MOST_DRAWN = 16, 10, 1024
"""From random starts. A basin that holds a sixth of them is missed once in 20 searches, and one
that holds a quarter once in 100. The other two apply where most starts have no density."""
WELL_COVERED = 2
"""With so few parameters the starts leave little room, and only where their climbs end counts."""
FEW_STRAYS = 0.15
"""Of a wave. More climbs than this that stall far below the top are a sign of other modes."""
NARROWEST_WAVE, WIDEST_WAVE, MOST_CLIMBS = 8, 256, 128
"""A later wave is up to twice the climbs so far, which keeps the rounds few and wide."""
DRAWS_FOR_A_CLIMB = 12
"""A climb costs a hundred evaluations or more, so it starts from the best of a few."""
ON_THE_SLOPES, FINEST_SCAN = 4, 1000
"""A scan along an axis gets finer until so many of its points lie on the known mode's slopes."""
LOWEST_RIVAL, PATIENCE = 25.0, 100
"""A climb ends if, at its pace for this many rounds, it would not come within this many nats of
the highest point. A mode that much lower can still matter if it is wide in several parameters."""
DEEPEST_FORESEEN, FORESEEN_WITHIN = 150.0, 0.003
"""Within so many nats of the top, a climb goes on over the surrogate if that foretold its log
density to this share of the way down. At 0.05, climbs on a rainfall model were led to a lesser
mode."""
SHARE_THAT_MATTERS = 0.002
"""Of the mass. A lighter mode is sampled, but says nothing of what the search has missed."""
MOST_SEEN_ONCE = 0.125
"""Of the climbs: those that ended at an optimum which no other reached."""
ENOUGH_HITS = 5
"""A mode as easy to reach as those that had this many climbs is missed once in 30 searches."""
QUIET_CLIMBS = 30
"""Where few climbs reach a mode that matters, the search ends once it has gone on for this many
since the last new one, and for as many again as it took to find that one."""
NEGLIGIBLE = 12.0
"""Nats below the best mode's mass at which a mode is ignored. Laplace's estimate of a curved
ridge's mass can be 7 nats short."""
NEGLIGIBLE_IF_KNOWN = 9.0
"""The same for a region whose mass has been sampled, once the bound is low."""
HELD_FOR_SAMPLING = 0.3
"""Of the budget: what the search leaves for sampling, until sampling has no use for it."""

# The proposal

WIDE_SHARE, AXIS_SHARE = 0.12, 0.1
"""Of the points: from wider copies of the mixture, and from copies stretched along one axis."""
AXIS_STRETCH = 3.5
"""Enough to cross the dip between a peak and a shelf. More asks for absurd values."""
EVEN_SHARE = 0.15
"""Of the points, spread evenly over the regions, since a light one may be underestimated."""
TEMPERED_SHARE, DISAGREEMENT_SHARE, RESIDUAL_SHARE = 0.35, 0.45, 0.25
"""What the mixture is fitted to, beside the surrogate: the surrogate tempered, the places where
its folds disagree, and the paid points that it mispredicted."""
NOTABLE_ERROR = 0.03
"""Of the mass. Smaller disagreements and misfits get less than those shares, in proportion."""
TEMPERING = 3.0
"""The temperature is 1 + this / sqrt(d), which reaches about two sds of log density deeper."""
FEW_PARAMETERS = 10
"""With more, the tempering and the networks' scales are held ever tighter, since each acts on all
the parameters at once. Paid slices wait for more points too, since log densities are noisier."""
TRUST = 6.0
"""Nats above the last proposal to which the surrogate is believed, so that it cannot lead the
points far from all data in one stage."""
TRUSTED_MARGIN = 0.25
"""It is believed this share of their range beyond the paid points that had mass."""
GOOD_EFFICIENCY = 0.6
"""Components are added until importance sampling of the mixture's target is this efficient."""
POOR_EFFICIENCY = 0.25
"""Below this, free points also take Metropolis steps, if the surrogate extrapolates well."""
MOST_COMPONENTS = 40
"""In one region. Computing grows in proportion."""
THIN_COVER, FAINTEST_TAIL = 2.0, 1e-3
"""Slices where the surrogate is this many nats above the mixture join it, and count in the bound,
if together they hold this share of the mass."""
PROFILE_EVERY, PROFILE_BELOW = 3, 0.03
"""Once settled, slices are taken at every so many stages, and at each whose bound is this low."""
PAID_PROFILE_FROM, PAID_PROFILE_BELOW = 300, 0.01
"""Paid slices come when slices are due or the bound is this low. With many parameters, or a higher
bound, they wait for this many points."""
OPEN_TAIL, OPEN_TAIL_CONFIRMED = 1.0, 1.75
"""They follow a tail that is within this many nats of the average log density: by the paid points,
and by the surrogate. A normal's tail is 2.2 to 3.7 nats down."""
ABRUPT_TAIL = 0.6
"""They also follow a tail this much shorter than a normal's, as it is with 2% of it cut off."""
NEIGHBOURS_WITHIN = 2.0
"""Times the sum of their sds: two regions of a calibration that lie so near become one."""
MERGING_OVERLAP = 0.05
"""Two regions that share this much of the lighter one's mass become one."""

# The surrogate

FOLDS = 3
"""Each network is trained without a third of the sample, and is checked on that third."""
HIDDEN_UNITS = 40
"""64 predicted no better on the posteriors tried, and 24 a little worse."""
HIDDEN_START_SD, HIDDEN_SD = 0.3, 0.8
"""Hidden units start nearly quadratic over the mass, and may move this far."""
RESIDUAL_SD, LOG_SCALE_SD, OFFSET_SD = 0.15, 0.1, 0.5
"""Prior sds of the output weights, which hold the network near a normal where data are few."""
SOFT_DEPTH = 4.0
"""Nats below the proposal at which an error in the log density begins to count for less."""
LARGE_ERROR = 8.0
"""Nats beyond which an error counts only by its log."""
LEAST_NOISE = 0.01
"""An error in the log density that is too small to be worth fitting."""
STUCK = 4.0
"""A network whose mean square misfit is this many times a sibling's is also trained afresh."""
POOR_FIT, POINTS_TO_CUT, GAIN_OF_A_CUT = 0.04, 50, 0.3
"""A patch is cut in two if this share of its mass is mispredicted, it has this many points for each
parameter, and the entropy falls by this many nats. A normal's rises by 0.2."""
MOST_PATCHES = 12
"""In one region. Computing grows with their number."""
MOST_TRAINING = 6000
"""Points for one region's networks. Computing grows in proportion."""
EMULATOR_MARGIN = 0.5
"""An emulator of predictions is believed this share of the trusted range further than a network."""
EMULATOR_HEADROOM = 1.5
"""And this many nats further above the proposal."""
MOST_RUNS_EMULATED = 1100
"""For one region's Gaussian processes, whose every prediction takes time in proportion."""
FEWEST_FOR_GRADIENTS = 6
"""With fewer parameters, networks learn from a few hundred log densities, and in less computing."""
MOST_FOR_MIXTURES, TRIAL_OF_A_MAP, POOR_MAP = 30, 60, 1.2
"""With at most so many parameters, a map gives way to mixtures and networks if, after so many
points for each, the bound is still above this over the root of their number."""
GOOD_EMULATOR, POINTS_TO_CHOOSE = 0.01, 200
"""No other emulator is tried while the first one's held-out squared Hellinger distance is less,
or before the region has so many sampled points."""
HANDICAP = 2.0
"""A later candidate must err this many times less, since a few points can decide that distance."""

# The estimator

GROWTH = 0.25
"""Each stage adds this share of the points so far. Less wastes rounds. More overshoots, and leaves
the proposal too few steps in which to creep onto a low shelf."""
SMALLEST_STAGE = 32
"""Keeps 16 workers busy, and gives each fold some points. The first stage is half as big again."""
LONE_EXCESS = 0.5
"""Nats by which one fold's prediction may exceed both of the others."""
POOLED_STAGES = 8
"""Older stages hold a sixth of the points, from poorer proposals. They only train."""
POOLED_IF_MAPPED = 16
"""A map is efficient from its first stages on, and its last ones may be small."""
MARGIN = 1.15
"""Widens the bound: folds train on each other's points, and a job stops at a low estimate."""
FASTEST_FALL = 3.0
"""A bound that falls by more from one stage to the next may only have missed what raised it."""
LEAST_POINTS, LEAST_POINTS_IF_NONCONCAVE = 1.0, 4.0
"""Times 1 / tolerance. However well they agree, fewer could miss a feature that holds that much
mass. Shelves and side peaks are common where it is not concave, where the search costs more
anyway."""
EVIDENCE_FLOOR = 0.15
"""Of the bound: the least standard error of the log evidence."""
SETTLED = 0.15
"""With a bound below this, the regions have found their mass and the surrogate is believed."""
FIT_TO_JUDGE_FAILURES = 0.05
"""With a bound below this, the surrogate can say what mass lies where the model failed."""
SLIGHT_GAIN = 2.0
"""Nats. If a new prior lifts some point by more than this above the rest, the old sample may have
too little there, and a new one is drawn."""
MOST_FORECAST = 10.0
"""An early bound overstates the work that is left, so no more than this factor is foretold."""
FREE_SHARE = 0.3
"""Of the tolerance: the error allowed in integrating the surrogate. It adds in quadrature."""
SMOOTHING_SHARE, ROUGHNESS = 0.1, 0.35
"""Smoothing may move a CDF by this share of the tolerance, or of its own bound if that is more."""
