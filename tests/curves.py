"""The groups' own likelihoods under a learnt auxiliary, before the level is shared out."""

import pytensor.tensor as pt

import pymc_retel as pr


def each_alone(y, count, groups, **options):
    moments = y - pt.tensor("means", shape=(count,))[groups]
    node = pr.RETEL.log_ratio(moments, groups=groups, calibrate=True, **options)
    learnt = node.owner.op.notes.calibration
    return lambda means: learnt.own_log_ratios(learnt.gaps((y - means[groups])[:, None]))
