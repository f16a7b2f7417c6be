"""The constants of the monitoring method. Code looks them up when it runs, so a benchmark can vary them."""

# Throughout
FAR_SCALES = 3
"""What lies beyond this many scales stands out, and counts for no more than that in an estimate."""
NEAR_ZERO = 0.1
"""Below this share of its typical value, a variable is too near zero for ratios or logarithms."""
BULK = 0.9
"""This share of the units, the nearest ones, is taken to be regular."""

# The baseline: size, level and season
LEAST_SIZE_SPREAD = 0.2
"""Units count as differing in size if the quartiles of ln(records) are this far apart."""
FEWEST_UNITS = 7
"""An entity needs this many units for a baseline, and a regression as many for each coefficient."""
TREND_DAYS = 28
"""The level is the median of this many days. A step becomes the new level after half as many."""
TREND_BUCKETS = 12
"""That window is stretched to hold at least this many buckets."""
FEWEST_IN_A_SLOT = 4
"""A slot of a season, such as Mondays, needs this many buckets."""
EVIDENCE = 3.0
"""A trend or a finer season is used if it predicts better by this many standard errors."""
RECURRING = 0.75
"""A single slot or special day has an effect if it stood out the same way this share of the times."""
EFFECT_DOUBT = 0.07
"""The effect of a season or a special day is taken to vary by this share of itself."""
HOLIDAY_DOUBT = 0.5
"""A holiday that has not been seen yet is taken to vary by this share of the usual value."""
NEAR_HOLIDAY = 3
"""This many days before and after a holiday may have an effect of their own."""
LONGEST_PERIOD = 56
"""A period that is not in the calendar has at most this many days, or buckets if those are longer."""
LEAST_REPEATED = 0.5
"""Values that are a period apart have at least this correlation."""
LARGEST_STEP = 3.0
"""A level that is more than this many times the earlier one, or as far below it, never becomes usual."""
LEAST_SHARED = 0.75
"""An entity follows the others if their median accounts for this share of its variance."""
SMOOTH_RANGE = 2.5
"""A curve is smooth if a quarter of its ranges are this many times the largest step between two records."""
LEAST_JUMP = 2.0
"""Such a step is odd at this many times what `BULK` of the buckets stay under."""

# The baseline: scales
STRETCHES = 20
"""An entity's history is cut into this many stretches of equally many buckets."""
ORDINARY_STRETCHES = 0.8
"""This share of the stretches is taken to hold no fault."""
RAISED_STRETCH = 3
"""A stretch whose mean square is this many ordinary ones may be part of a fault."""
NEARBY_STRETCHES = 2
"""This many stretches on either side may hold the same fault."""
FLAT_SHARE = 0.25
"""A variable is flat if less than this share of its residuals differ from zero."""
STEP_SHARE = 0.5
"""A variable that moves in whole steps has a scale of at least this share of a step."""
LEAST_SHARE = 0.02
"""A total, or a gauge whose last digit is as coarse, has a scale of at least this share of its level."""
LEAST_RANGE_SCALE = 0.4
"""A range's scale is at least this share of its centre's."""

# Residuals
LINEAR_SCALES = 12.0
"""Beyond this many scales a residual grows only with its logarithm."""
FIRST_MOVE = 20.0
"""The first move of a variable that had never moved counts as this many scales."""

# The columns' measures
LEAST_RATE = 0.005
"""A rate counts as at least this, so that a few odd records among very many are no fault."""
MOST_RECORDS = 2000
"""However many records a rate is of, it has the noise of this many."""
BURST_SHARE = 0.04
"""A burst is part of a rate's noise if this share of the buckets start one as large, or a quarter of
that if it is within `LINEAR_SCALES`."""
BURST_TAIL = 1.3
"""Noise beyond the binomial has a longer tail, and counts this many times."""
EXCESS_SCALE = 0.8
"""The scale of ln(1 + x), where a value lies x ranges beyond its trimmed interval."""
QUIET_SCORE = 4.5
"""A measure that is within this many scales adds nothing to a distance."""
FLAGGED_SCORE = 5.5
"""One that is this far out adds as much as the cutoff."""
SHARED_SCORE = 2.0
"""Successive buckets may share this many scales of their noise."""
MOST_ACCUMULATED = 6.5
"""The evidence of successive buckets adds up to at most this many scales."""

# Shrinkage
LEAST_RIDGE = 0.005
"""This much is always added to the diagonal of a covariance matrix."""
SHAPE_RIDGE = 0.1
"""This much more is added for ranges and means, which are less nearly Gaussian than centres."""
RIDGE_GAP = 0.5
"""A spiky column's bulk varies less than its scale says. This share of that gap is added too."""
RIDGE_GAP_NOISE = 4.0
"""A gap of up to this, over √n, is put down to chance."""
REWEIGHTING_TAIL = 0.025
"""Reweighting leaves out units that are farther than all but this share of Gaussian ones."""

# Neighbours
NEIGHBOURS = 10
"""A unit is compared with this many others. An entity needs five times as many to be searched alone."""
MOST_CANDIDATES = 2000
"""They are sought among at most this many units of its entity, drawn at random."""
NEIGHBOUR_WEIGHT = 0.65
"""The weight of that view against the first, once each is divided by the edge of its own bulk."""
USUAL_WEIGHT = 2.0
"""That view is at most this many times the squared distance from what is usual: two units have twice the
noise of one."""

# One variable's own evidence
OWN_TAIL = 0.02
"""A column of residuals is first shrunk until this share of it reaches no farther than Gaussian ones."""
OWN_SCALES = (4.5, 6.0, 6.5)
"""It then adds nothing up to the first of these, counts fully from the second, and at the third adds as much
as the cutoff."""
ODD_SCALES = 7.0
"""A run of equal values or a jump that is too rare for chance counts as this many scales."""

# The rule `alert`
FALSE_RUNS = 0.03
"""The share of clean Gaussian data sets in which any unit may be flagged."""
LEAST_EXCESS = 48
"""Among a few hundred units or more, a flagged one's squared distance is this far above the median."""
HEAVY_DEGREES = 4
"""A tail heavier than Student's law with these degrees of freedom is taken for faults."""
HEAVY_SHARE = 0.015
"""The share of data with that law that may be flagged."""
MOST_PERSISTENCE = 0.5
"""A correlation of successive distances counts for no more than this."""
TAIL_POWER = 2.4
"""Where the bulk is narrower than that law's, the cutoff falls with this power of their ratio."""
QUANTILE_ERROR = 1.5
"""The allowance, over √n, for the error of that ratio."""

# Silence
CHANCE_GAP = 1e-5
"""A gap is a silence if, by the entity's habits, less than this share of buckets would start one as long."""
MOST_GAPS = 0.01
"""Two earlier gaps, and this many for each bucket with records, may have been faults. More are a habit."""
