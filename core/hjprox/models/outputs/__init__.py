"""A model of a simulator's outputs, where the bundle models the one number that sums them up.

The objective is `sum phi_k(r_k(x))` plus known terms, with `r` the costly residuals. Near a
centre they are modelled as

    r(d) = r + J d + H[d, d] / 2

for a move `d`, measured in each unknown's own size. Each `phi_k` stays as it is, so the model is a
catalogue term with `J` as its operator, and its prox is the prox-linear step (Drusvyatskiy and
Paquette, 2019). `J` comes from a stencil along the axes of the model's HJ density, and `H` from
how `J` has changed.
"""
