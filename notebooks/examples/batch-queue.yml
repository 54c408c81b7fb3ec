# qlib run batch-queue -f notebooks/examples/batch-queue.yml
arrivals: [0, 0, 0, 2.5]  # bursts of four only
departures: [6, 4]
position: last
count: 5e4
