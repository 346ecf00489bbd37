"""A unit's verdict. Nothing in this package takes a reading or moves an output.

evidence   what the steps of a run have measured, and what they could not
limits     what a unit is held to: the user's limits, a first unit's, or the defaults
checks     pure functions of the evidence and the limits
loop       measures, examines the bench, measures again, and is alone in blaming a unit
"""
