"""The terms of the cost function, compiled for the dynamic programmes that call them in their innermost loops."""

from codispatch.model import cost
from codispatch.model.compilation import compiled

energy_cost_per_h = compiled(error_model="numpy", inline="always")(cost.energy_cost_per_h)
imbalance_cost_per_h = compiled(error_model="numpy", inline="always")(cost.imbalance_cost_per_h)
wear_cost_per_h = compiled(error_model="numpy", inline="always")(cost.wear_cost_per_h)
