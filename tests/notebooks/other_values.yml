# Each chapter is run once more with these values, and all its checks must still hold.
chains: {request_rate: 3, wake_rate: 0.5, service_rate: 10, sleep_rate: 2}
arrivals: {arrival_rate: 4, service_rate: 5, variability: 0.25}
birth-death: {arrival_rate: 50, service_rate: 0.5, target_wait: 0.1, service_level: 0.95}
mg1: {arrival_rate: 2, mean_service: 0.45, variability: 0.5}
phase-type: {fast_mean: 2, slow_mean: 30, slow_share: 0.2, burst_rates: [0, 5], switch_rate: 1}
qbd: {burst_rates: [0, 3], switch_rate: 0.5, phases: 3, mean_service: 0.6}
mm1: {arrival_rate: 8, service_rate: 10, service: 0.05}
laplace: {stages: 7, rate: 0.5}
batch-equilibrium: {arrivals: [1, 0, 0.5], departures: [2, 1, 0, 1]}
batch-sojourn: {arrivals: [3], departures: [1, 0, 2]}
batch-tandems: {arrivals: [[1, 0.5, 0.2], [0]], departures: [[3, 2], [2, 1, 1]]}
productform-automata: {arrival_rate: 2, service_rates: [5, 5], feedback: 0.5}
productform-perturbation: {arrival_rate: 2, phase_rate: 7, second_rate: 7}
productform-reversal: {arrival_rate: 0.5, phases: 3, service_rates: [2, 2, 1, 4], population: 12}
blocking-ages: {first: {phases: 2, mean: 10}, second: {mean: 12}, buffer: 0}
blocking-stability: {first: {mean: 8}, buffer: 5, load: 0.9}
blocking-buffers: {long_sojourn: 200, buffers: [0, 3, 6], buffer: 4, target: 500}
modulated-building: {capacity: 25, load: 0.9, arrival_batch: 0.2, service_batch: 0}
modulated-elimination: {servers: 2, capacity: 12, arrivals: [{rate: 1, batch: 0.4}]}
modulated-solving: {servers: 2, batch: 0.3, loss_target: 1.0e-4}
gated-stability: {arrival_rate: 3, service: {name: lognorm, s: 1.2}}
gated-length: {arrival_rate: 4, service: {name: gamma, a: 2, scale: 0.5}}
gated-size: {interarrival: {name: deterministic, value: 0.3}, service_rate: 2}
gated-clockwork: {interval: 2, service_rate: 0.3}
forkjoin-deterministic: {interval: 0.5, service_rates: [2.5, 2.5, 4, 6]}
forkjoin-ordered: {arrival_rate: 0.8, increments: [{name: gamma, a: 2, scale: 0.2}, {name: uniform, scale: 1}]}
comparison: {load: 0.3}
