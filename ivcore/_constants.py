"""The constants of the monitoring method. Code looks them up when it runs, so a benchmark can vary them."""

# The baseline: skew and size
LOG_KNEE = 0.1
"""Below this share of the typical lower bound, logarithms give way to a straight line through zero."""
LEAST_SIZE_SPREAD = 0.2
"""Units count as differing in size if the quartiles of ln(records) are this far apart."""
FEWEST_FOR_SIZE = 20
"""The effect of size is estimated only from this many units or more."""
SIZE_HUBER = 2.0
"""In that regression, a residual beyond this many scales gets less weight."""

# The baseline: level and season
FEWEST_UNITS = 7
"""An entity needs this many units for a baseline of its own."""
TREND_DAYS = 28
"""The level is the median of this many days."""
TREND_BUCKETS = 12
"""That window is stretched to hold at least this many buckets."""
DRIFT_HOURS = 24
"""With short buckets, the level also follows the drift of the last this many hours."""
MOST_DRIFT = 2.0
"""It follows that drift by at most this many scales."""
TREND_EVIDENCE = 2.0
"""A moving level is used if it lowers the error by this many standard errors."""
SEASON_EVIDENCE = 2.5
"""A finer season is used if it lowers the error by this many standard errors."""
FEWEST_IN_A_SLOT = 4
"""A slot of a season, such as Mondays, needs this many buckets."""
SEASON_DOUBT = 0.15
"""A season's effect may itself vary by this share, as the size of a nightly job does."""
DAMPING = 0.3
"""How far a season's effect is shrunk, so that a peak that is too high counts for more."""
MOST_DAMPING = 1.5
"""It is shrunk by at most this many scales."""

# The baseline: scales
STRETCHES = 20
"""An entity's history is cut into this many stretches of equally many buckets."""
ORDINARY_STRETCHES = 0.8
"""This share of the stretches is taken to hold no fault."""
STRETCH_CAP = 9
"""No stretch's mean square counts for more than this many ordinary ones."""
RAISED_STRETCH = 3
"""A stretch whose mean square is this many ordinary ones may be part of a fault."""
NEARBY_STRETCHES = 2
"""This many stretches on either side may hold the same fault."""
SHORT_HISTORY = 20
"""With about this many buckets or fewer, a bucket's own stretch counts towards its scale."""
FLAT_SHARE = 0.25
"""A variable is flat if less than this share of its residuals differ from zero."""
BLIP_SCALES = 3
"""A flat variable's typical blip is this many scales."""
STEP_SHARE = 0.75
"""A variable that moves in whole steps has a scale of at least this share of a step."""
TOTAL_DOUBT = 0.02
"""A count or sum has a scale of at least this share of its level."""
LEAST_RANGE_SCALE = 0.4
"""A range's scale is at least this share of its centre's."""

# Residuals
LINEAR_SCALES = 12.0
"""Beyond this many scales a residual grows only with its logarithm."""
FIRST_MOVE = 20.0
"""The first move of a variable that had never moved counts as this many scales."""
STUCK_SCALES = 3.0
"""A range of zero counts double if the usual range is more than this many scales."""

# Shrinkage
LEAST_RIDGE = 0.005
"""This much is always added to the diagonal of the covariance."""
RIDGE_OWN_GAP = 0.25
"""A spiky column's bulk varies less than its scale says. This share of that gap is added too."""
RIDGE_MEAN_GAP = 0.5
"""So is this share of the mean gap of all columns."""
RIDGE_GAP_NOISE = 4.0
"""A gap of up to this, over √n, is put down to chance."""
REWEIGHTING_TAIL = 0.005
"""Reweighting leaves out units that are farther than all but this share of Gaussian ones."""

# The rule `alert`
FALSE_RUNS = 0.02
"""The share of clean Gaussian data sets in which any unit may be flagged."""
HEAVY_DEGREES = 4
"""A tail heavier than Student's law with these degrees of freedom is taken for faults."""
HEAVY_SHARE = 0.0165
"""The share of data with that law that may be flagged."""
QUANTILE_ERROR = 3.0
"""The allowance, over √n, for the error of the median distance."""
SPREAD_ERROR = 0.4
"""The allowance, over √n, for the error of the distances' spread."""
MAGNIFIED_SPREAD = 0.7
"""Spread beyond a Gaussian sample's is magnified by this share, as a sign of a heavy tail."""

# Silence
CLOSED_SHARE = 0.25
"""An entity is closed in a slot, such as Sundays, in which it has records at most this often."""
MOST_GAPS = 0.05
"""An entity with more gaps than this for each bucket with records comes and goes, and is never silent."""
