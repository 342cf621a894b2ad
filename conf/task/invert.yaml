# @package _global_
task: invert
