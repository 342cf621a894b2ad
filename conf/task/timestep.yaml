# @package _global_
task: timestep
