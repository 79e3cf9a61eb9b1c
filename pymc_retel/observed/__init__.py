"""From a response and the columns of its mean to the likelihood's nodes, and to new observations.

It takes arrays, and knows nothing of formulas. `choice.py` is the way in.
"""
