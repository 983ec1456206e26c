"""Truncated and discounted hitting times (first-passage times).

The methods compute closeness: the maximum time (the horizon, for example) minus the hitting time.
It is 0 wherever no walk arrives, so early steps are sparse and dangling vertices need no special
case. The gain of step t is the closeness of a walk whose first visit is at step t.
"""
