# @package _global_
task: vmc
