from qlib import BatchNetwork, BatchQueue, BatchTandem

QUEUE = {"arrivals": [2, 1, 1, 1], "departures": [20, 10]}
TANDEM = {"arrivals": ([2, 1], [3, 1]), "departures": ([2, 10], [8, 1])}
WIDE_TANDEM = {"arrivals": ([2, 1, 1, 1], [3, 1]), "departures": ([20, 10], [8, 4, 1, 1, 2])}
NETWORK = {
    "arrivals": [[1, 0.5], [0.5]],
    "departures": [[3, 2], [2, 1, 1]],
    "routing": {(0, 1, 1, 1): 0.8, (0, 2, 1, 3): 0.5, (1, 3, 0, 1): 0.4},
}
UNEVEN = [(name, [[1, 2], [3]]) for name in TANDEM]  # nodes may differ in their largest batch

LAWS = {
    "queue": lambda: BatchQueue(**QUEUE).sojourn_time(),
    "queue length": lambda: BatchQueue(**QUEUE).queue_length(),
    "network length": lambda: BatchNetwork(**NETWORK).queue_length(1),
    "tandem": lambda: BatchTandem(**TANDEM).sojourn_time(),
    "tandem, first node": lambda: BatchTandem(**TANDEM).sojourn_time(0),
    "tandem, second node": lambda: BatchTandem(**TANDEM).sojourn_time(1),
}

CONSTRUCTORS = [
    {"build": BatchQueue, "arguments": QUEUE, "oversized": [("departures", range(10**9))]},
    {
        "build": BatchNetwork,
        "arguments": NETWORK,
        "allowed": [("routing", None), *UNEVEN],
        "oversized": [("arrivals", [[1]] * 10**4)],
    },
    {
        "build": BatchTandem,
        "arguments": TANDEM,
        "allowed": UNEVEN,
        "oversized": [("arrivals", [[1]] * 3)],
    },
]
