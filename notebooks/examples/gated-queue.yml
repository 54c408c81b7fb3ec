# qlib run gated-queue -f notebooks/examples/gated-queue.yml
arrival_rate: 2
service: {name: lognorm, s: 0.8}  # any law of scipy.stats, with its own parameter names
