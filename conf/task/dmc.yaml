# @package _global_
task: dmc
