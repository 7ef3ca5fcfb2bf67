"""The rock as the mine knows it beforehand: reference models, solids, sonic logs, and the prior from them."""
