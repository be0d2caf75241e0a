# @package _global_
# The expected error beside the true one, on random pairs. Draw number n has the seed `seed + n`.
name: error
task: error
draws: 200
scenes: [pavia, jasper, airport, toys]
plot: {x: true_error, y: [expected_error], log: [true_error, expected_error]}
