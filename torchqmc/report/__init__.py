"""What a run leaves behind and shows: files, TensorBoard, plots and the console."""
