"""The one clock of this package, in seconds. Call it as `clock.now()`: tests replace it."""

import time

now = time.perf_counter
