"""`make bench`: speed, memory and traffic. Run it on an otherwise idle Linux machine."""

from benchmarks import footprint, large, rounds, simulator

for benchmark in (rounds, footprint, simulator, large):
    benchmark.main()
