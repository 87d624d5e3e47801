"""The model of a term that returns one number: a proximal bundle method with a variable metric.

Its slopes are regressions on samples of the model's HJ density. Read the files in this order:

    bundle        the model: cuts plus a curvature, and its prox (`aggregation` solves the dual)
    subproblem    minimises the models plus the known terms, and bounds the error at the centre
    drawing       where the next batch lies (`first_batch` for the first)
    updates       what a batch teaches (`secants` for curvature, `averaging` under noise)
    model         the steps of an iteration, over all the sampled terms

`noise`, `convexity`, `active_set` and `penalty` each keep one concern, with its state.
"""
