"""What is usual for an entity at a time. None of this is in the papers; docs/monitoring.md has the method.

Its finer points:

- A steady floor with spikes is not taken in logarithms.
- Counts and sums get no effect of size, but are judged leniently in an entity's first and last bucket.
- The trend's first window serves its own buckets. Buckets of up to two hours follow the last day's drift by
  at most one scale.
- A slot's effect is the median of the other buckets in it. Months need over a year of daily or longer
  buckets, and days of the month are counted from either end.
- A holiday's effect is a share of what is usual on that weekday.
- A scale is the root mean square of the residuals over stretches of time. It leaves out a bucket's own
  stretch, its neighbours if they are raised too, and hours in which a meter is at rest. No stretch counts for
  more than nine ordinary ones. The scale grows with the usual value as far as the noise did.
- For a mostly flat variable, a typical blip is three scales. A gauge's last digit is at most one.
- A usual value stays between the entity's lowest and highest. A newcomer's first climb is not learnt.
- Without times, the scale is a median.
"""
