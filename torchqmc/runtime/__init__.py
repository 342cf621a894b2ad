"""How a calculation runs: device, random numbers, compilation, threads and progress."""
