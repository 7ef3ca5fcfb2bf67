"""On PYTHONPATH, this plants faults in a real service's processes. An event's id chooses the fault.

No input is known that does such harm by itself.
"""

import os
import signal
import sys

role = sys.orig_argv[4:5]
if role:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

if role == ["worker"]:
    from workers import jobs

    sound_observe = jobs.observe

    def observe(event, tables):
        if event.id == "kills-worker":
            os.kill(os.getpid(), signal.SIGKILL)
        if event.id == "raises":
            raise ZeroDivisionError
        return sound_observe(event, tables)

    jobs.observe = observe

if role == ["assimilator"]:
    from stopewatch.enkf.filter import Filter

    sound_forecast = Filter._forecast

    def forecast(self, admitted, rng):
        ids = [each.observation.id for each in admitted]
        if "kills-assimilator" in ids:
            os.kill(os.getpid(), signal.SIGKILL)
        if "not-finite" in ids:
            self.state.ensemble.rock.mean[0, 0] = float("nan")
        if "unphysical" in ids:
            self.state.ensemble.rock.mean[0, 0] = 2.0
        sound_forecast(self, admitted, rng)

    Filter._forecast = forecast
