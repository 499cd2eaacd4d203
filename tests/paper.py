"""The estimators as they were published, with their plain sandwiches. Other options add to them."""

from functools import partial

import jaxpl

lmm = partial(jaxpl.lmm, efficient=False)
glmm = partial(jaxpl.glmm, efficient=False)
pair_arrays = partial(jaxpl.pair_arrays, efficient=False)
stagewise = partial(jaxpl.stagewise, small_sample=False)
naive_ml = partial(jaxpl.naive_ml, small_sample=False)
