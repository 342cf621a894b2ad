# @package _global_
task: cycle
