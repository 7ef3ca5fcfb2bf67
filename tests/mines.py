"""A mine small enough for quick tests: 400 by 320 by 360 m, from (2000, 5000, -1400)."""

from stopewatch.simulation.picks import write_example_site


def small_site(folder, extra="", members=40, **options):
    extra = f"[ensemble]\nmembers = {members}\nspacing = 30.0\n{extra}"
    return write_example_site(folder, **{"sensors": 20, "shape": (21, 17, 19), "extra": extra} | options)


# For a service that is sent events of a past date, and must still count as watching.
OLD_DATES = "[alerts]\nmodel_lag_minutes = 1e9\n"
