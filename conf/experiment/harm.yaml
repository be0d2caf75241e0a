# @package _global_
# Whether the corrections ever make a result worse. Draw number n has the seed `seed + n`.
name: harm
task: harm
draws: 200
scenes: [pavia, jasper, airport, toys]
plot: {x: draw, y: [harm, loss]}
