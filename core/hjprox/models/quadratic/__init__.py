"""The model of one small black box that is smooth: a quadratic in a trust region.

    regression   the quadratic, fitted to all the samples that are still near
    region       its principal axes, the trust region's shift, and where samples lie
    roughness    the noise level, and lines that tell noise from a kink
    check        the batch that tests a claimed minimum
    dips         a warmer look, which tells a ripple's dip from a minimum
    state        what is carried between iterations

An iteration is `drawing`, then `updates`, then `subproblem`.
"""
