"""`shapetime serve`: an ONNX forecaster behind HTTP. Nothing here imports torch."""
