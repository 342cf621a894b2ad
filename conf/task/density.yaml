# @package _global_
task: density
