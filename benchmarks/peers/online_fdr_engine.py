"""Times the online-fdr package on the steps in standard input, and prints the seconds and the levels."""

import json
import sys
import time

from online_fdr.p_values.async_methods import AddisAsync, SaffronAsync

steps = json.load(sys.stdin)
rule = {"saffron": SaffronAsync, "addis": AddisAsync}[sys.argv[1]](alpha=0.05)
began, levels = time.perf_counter(), []
for place, p in steps:
    if p is None:
        levels.append(rule.start_test(place).test_level)
    else:
        rule.finish_test(place, p)
json.dump([time.perf_counter() - began, levels], sys.stdout)
